"""Made the fits in this folder and their fitted values, at commit bb3463a. They are never regenerated."""

import json
from pathlib import Path

import mixedrobust as mr

TERMS = {
    "operators": "I(2 * Days %% 3) + I(3 * Days %/% 2) + I(2 * Days %in% c(2, 4))",
    "contrasts": "C(Days %% 4 + 1, contr.treatment(4))",
    "functions": "round(Days/10 + 0.05, 1) + cut(Days, c(0, 5, 10), FALSE)",
    "nesting": "Days * sqrt(Days) %in% cos(Days)",
}

if __name__ == "__main__":
    fitted = {}
    for name, terms in TERMS.items():
        fit = mr.fit(f"Reaction ~ {terms} + (1|Subject)", mr.datasets.load("sleepstudy").head(50))
        fit.save(Path(__file__).with_name(f"{name}.fit"))
        fitted[name] = {"fixef": fit.fixef().to_dict(), "fitted": fit.fitted().round(6).tolist()}
    Path(__file__).with_name("record.json").write_text(json.dumps(fitted) + "\n")
