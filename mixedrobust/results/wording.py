"""Plain words for families and evidence."""

from mixedrobust.families.registry import Family

_EFFECTS = {
    "normal": "normal",
    "t": "heavy-tailed",
    "skew-normal": "skewed",
    "skew-t": "skewed, heavy-tailed",
    "masses": "clustered",
    "symmetric-masses": "symmetrically clustered",
}
# The bands of Kass and Raftery (1995).
_STRENGTHS = ((10, "very strong evidence"), (6, "strong evidence"), (2, "some evidence"))


def describe_family(family: Family) -> str:
    errors = "normal errors" if family.errors.name == "normal" else "heavy-tailed errors"
    shared = ", outlying together in the same groups" if family.joint else ""
    return f"{_EFFECTS.get(family.random.name, family.random.name)} random effects and {errors}{shared}"


def strength_of_lead(points: float) -> str:
    return next((words for least, words in _STRENGTHS if points > least), "too close to call")
