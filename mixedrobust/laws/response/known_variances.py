"""Normal errors whose variances are known, as in a meta-analysis: each weight is 1 / variance, and σ is 1."""

from dataclasses import dataclass

from mixedrobust.errors import ModelError
from mixedrobust.laws.response.law import ResponseLaw
from mixedrobust.laws.response.scale_mixture import NORMAL_ERRORS, ScaleMixtureErrors


@dataclass(frozen=True)
class KnownErrors(ScaleMixtureErrors):
    @property
    def fixed_dispersion(self) -> float:
        return 1.0

    def plain(self) -> ResponseLaw:
        return self


def with_known_variances(law: ResponseLaw) -> ResponseLaw:
    """The law whose σ is fixed. Any but normal errors are refused."""
    if not law.additive:
        raise ModelError(
            f'variances cannot be combined with family="{law.name}", whose variance follows from its mean. '
            "Leave one of them out."
        )
    if not law.normal:
        raise ModelError(
            f'variances cannot be combined with errors="{law.name}": known variances are those of normal '
            'errors. For outlying studies, use random="t" with an effect for each row.'
        )
    return KnownErrors(NORMAL_ERRORS.choice)
