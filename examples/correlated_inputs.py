"""What assuming independence gets wrong, for a regression on correlated blood measures.

The data are 442 diabetes patients from Efron, Hastie, Johnstone and Tibshirani (2004), "Least
angle regression", as scikit-learn ships them.
"""

import warnings

from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression

import torchsa as sa

data = load_diabetes()
regression = LinearRegression().fit(data.data, data.target)
model = sa.numpy_model(regression.predict)
on_real_rows = regression.predict(data.data).var()

# Total cholesterol (s1) and LDL (s2) rise together, and their large coefficients mostly cancel.
# Drawn apart, they make patients who do not exist, and s1 seems to matter most.
with warnings.catch_warnings(action="ignore"):  # the result repeats the warning
    independent = sa.Problem.from_data(data.data, data.feature_names)
apart = sa.indices(model, independent, seed=0)

problem = sa.Problem.from_data(data.data, data.feature_names, dependence="copula")
together = sa.indices(model, problem, seed=0)
effects = sa.shapley(model, problem, tol=0.01, seed=0)

print(f"On the real rows, the predictions have the variance {on_real_rows:.0f}.")
print(f"\nAS IF INDEPENDENT\n{apart}\n\nWITH THE CORRELATIONS\n{together}\n\n{effects}")
