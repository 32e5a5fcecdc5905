"""Training tables as rows of text, and jobs on them."""

from functools import cache

import numpy as np
from sklearn import datasets

import tagma
from tests.support.table_forms import text


@cache
def published(name):
    """scikit-learn's breast_cancer or wine, unscaled and with text labels in the column "kind"."""
    data = getattr(datasets, f"load_{name}")()
    pairs = zip(data.data.tolist(), data.target_names[data.target].tolist(), strict=True)
    return [[*map(str, data.feature_names), "kind"], *([*map(repr, row), label] for row, label in pairs)]


def patients(count=140, seed=0):
    """Made-up rows with a name, gaps, text and dates. Each of the last four features bears on the label."""
    rng, rows = np.random.default_rng(seed), [["name", "income", "dose", "blood", "seen", "kind"]]
    for number in range(count):
        income, dose, blood, day = rng.normal(), rng.normal(), rng.integers(3), rng.integers(28)
        ill = income + dose + 2 * (blood - 1) + (day - 14) / 8 > 0
        rows.append(
            [
                f"patient {number}",
                f"{5e7 + 1e7 * income:.2f}",
                "" if number % 17 == 3 else f"{0.005 + 0.001 * dose:.6f}",
                "" if number % 19 == 5 else ["A", "A-", "-other"][blood],
                f"2024-03-{day + 1:02} 09:30:00",
                "=ill" if ill else "well",
            ]
        )
    return rows


def saved(path, rows):
    path.write_text(text(rows), encoding="utf-8")
    return path


def job_on(path, rounds=20):
    return {
        "agents": {"count": 7, "faulty": 1},
        "protocol": {"rounds": rounds},
        "local": {"data": str(path), "label": "kind"},
    }


def train(path, changes=None, **options):
    return tagma.run(job_on(path), transport="memory", changes=changes, **options)
