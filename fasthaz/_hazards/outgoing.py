"""Members that callers still reach on a hazard itself. Each caller is to use `operations` instead."""

from importlib import import_module
from typing import Any, ClassVar


def _module(name: str) -> Any:
    return import_module(f"fasthaz._hazards.{name}")


class Outgoing:
    state: ClassVar[str] = ""
    knots: list[float] | None = None
    penalties: Any = None
    groups: Any = {}  # noqa: RUF012
    beyond_data = ""
    remedy = 'Try baseline="smooth", which learns the shape of the hazard and of each effect from the data.'

    @classmethod
    def rewritten(cls, arguments: Any, rewrite: Any) -> Any:
        return arguments

    @classmethod
    def saved(cls, baseline: Any) -> object:
        return baseline

    @classmethod
    def loaded(cls, saved: Any) -> object:
        return saved

    def likelihood(self, designed: Any, hazard: Any) -> Any:
        return _module("likelihood").Likelihood(designed, hazard)

    def survival_sums(self: Any, thetas: Any, blocks: Any, log_times: Any, gradient: bool) -> Any:
        return _module("plain").survival_sums(self.cumulative, thetas, blocks, log_times, gradient)

    def ranks(self, theta: Any, values: Any, timeline: Any, progress: Any) -> Any:
        return _module("operations").plain_ranks(self, theta, values, timeline, progress)

    def time_at(self: Any, theta: Any, x: Any, log_cumulative: Any, horizon: float) -> Any:
        with _module("plain").np.errstate(all="ignore"):
            return _module("plain").first_crossing(
                lambda at: self.cumulative(theta, x, at).value - log_cumulative, horizon
            )

    def drawn(self, theta: Any, draws: Any, span: Any) -> Any:
        return draws

    def acts_in(self, parameter: Any) -> tuple[str, ...]:
        return (parameter.part,)

    def nesting(self: Any, other: Any, spans: Any) -> Any:
        if type(self).nests is Outgoing.nests:
            is_same = type(other) is type(self) and other.title == self.title
            nests = is_same and spans(other.columns.named(other.used), self.columns.named(self.used), True)
            return _module("abilities").Nesting() if nests else None
        return _module("abilities").Nesting(self.estimates(other)) if self.nests(other, spans) else None

    def nests(self, other: Any, spans: Any) -> bool:
        return _module("operations").nesting(self, other, spans) is not None

    def estimates(self, truth: Any) -> bool:
        nesting = _module("operations").nesting(self, truth, lambda narrow, wide, _: narrow <= wide)
        return nesting is not None and bool(nesting.same_meaning)
