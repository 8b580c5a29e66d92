"""What a result keeps of its problem, so that plots can do without the problem itself."""

from typing import Any

from torchsa._inputs.factors import Factors


def result_settings(factors: Factors) -> dict[str, Any]:
    """The shapes of fields and the labels of categories, if there are any."""
    fields = {
        name: {"shape": list(patches.shape), "patch": list(patches.patch)}
        for name, patches in factors.patches.items()
    }
    settings = {"fields": fields, "categories": factors.categories}
    return {key: value for key, value in settings.items() if value}
