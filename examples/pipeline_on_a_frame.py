"""A scikit-learn pipeline that was fitted to a data frame with a column of categories."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler

import torchsa as sa

SOILS = {"clay": 0.5, "loam": 1.5, "sand": 1.0}  # tonnes for each 100 mm of rain

random = np.random.default_rng(0)
fields = pd.DataFrame(
    {
        "rain": random.uniform(200, 600, 500),
        "soil": random.choice(list(SOILS), 500),
        "sprayings": random.integers(0, 5, 500),
    }
)
harvest = fields["soil"].map(SOILS) * fields["rain"] / 100 + 0.3 * fields["sprayings"]

columns = make_column_transformer((OneHotEncoder(), ["soil"]), remainder=StandardScaler())
pipeline = make_pipeline(columns, PolynomialFeatures(2), Ridge(0.01))
pipeline.fit(fields, harvest + random.normal(0, 0.1, 500))

problem = sa.Problem(
    {"rain": (200, 600), "soil": sa.Categorical(list(SOILS)), "sprayings": sa.Integer(0, 4)}
)
result = sa.indices(sa.frame_model(pipeline.predict), problem, seed=0)
print(result)
result.plot().figure.savefig("harvest.png")
