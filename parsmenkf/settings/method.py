"""The settings that choose an analysis, and the combinations that are refused."""

from dataclasses import dataclass

from parsmenkf.errors import InputError
from parsmenkf.settings import values
from parsmenkf.settings.filters import FILTER_HELP, Filter, filter_name, find_filter
from parsmenkf.settings.option import option, options_of

SOLVERS = ("sherman-morrison", "cholesky", "svd")
TAPERS = ("gaspari-cohn", "box", "exponential", "gaspari-cohn-squared")


@dataclass(frozen=True)
class Method:
    filter: str = option("enkf", filter_name, "NAME", FILTER_HELP)
    solver: str = option(
        "sherman-morrison",
        values.choice(*SOLVERS),
        "NAME",
        "For the global filters: sherman-morrison, or the baselines cholesky and svd.",
    )
    layout: str = option(
        "columns",
        values.choice("columns", "rows"),
        "NAME",
        "How sherman-morrison is spread over the ranks: columns (the paper's scheme) or rows.",
    )
    pivot: bool = option(False, values.switch, "", "Take the column of largest gamma at each level.")
    draws: str = option(
        "observations",
        values.choice("observations", "ensemble"),
        "NAME",
        "What enkf perturbs: the observations, or with the rows layout their ensemble-sized equivalent.",
    )
    inflation: float | str = option(
        1.0,
        values.inflation,
        "A",
        "Factor on the prior anomalies, or 'adaptive' to estimate it, or 'local' to do so at each location.",
    )
    inflate_everywhere: bool = option(
        False, values.switch, "", "With a radius, also inflate where no observation reaches."
    )
    rtps: float = option(
        0.0, values.number(least=0, most=1), "A", "Relax the spread this fraction of the way to the prior's."
    )
    outlier: float | None = option(
        None,
        values.number(above=0),
        "K",
        "Reject observations more than K expected standard deviations from the prior mean.",
    )
    rtpp: float = option(
        0.0,
        values.number(least=0, most=1),
        "A",
        "Relax the anomalies this fraction of the way to the prior's.",
    )

    def __post_init__(self) -> None:
        for name, declared in options_of(Method).items():
            value = getattr(self, name)
            if type(value) is not type(declared.default) or value != declared.default:
                object.__setattr__(self, name, declared.parse(value, name))
        self._refuse_idle_settings()

    @property
    def algorithm(self) -> Filter:
        return find_filter(self.filter)

    @property
    def stochastic(self) -> bool:
        return self.algorithm.stochastic

    def _refuse_idle_settings(self) -> None:
        layouts = self.algorithm.layouts
        if not layouts:
            for name in ("solver", "layout", "pivot"):
                if getattr(self, name) != getattr(Method, name):
                    raise InputError(
                        f"{name} does nothing for the filter {self.filter}, which has no global solve. "
                        "Leave it out, or choose a global filter."
                    )
        if self.solver != "sherman-morrison" and (self.pivot or self.layout != "columns"):
            raise InputError(
                f"{'pivot' if self.pivot else 'layout'} does nothing for the solver {self.solver}. "
                "Leave it out, or use the solver sherman-morrison."
            )
        if layouts and self.layout not in layouts:
            raise InputError(
                f"{self.filter} needs Z itself, which the rows layout never forms. Use the columns layout."
            )
        if self.draws == "ensemble" and not (self.stochastic and self.layout == "rows"):
            raise InputError(
                "draws 'ensemble' works only with the filter enkf and the layout rows. "
                "Choose both, or leave draws out."
            )
        if self.inflation == "local" and self.algorithm.module != "local":
            raise InputError(
                f"inflation 'local' needs a solve at each location, which the filter {self.filter} has not. "
                f"Use the filter {self.algorithm.local_form}, or inflation 'adaptive'."
            )
        if self.inflation == "local" and self.inflate_everywhere:
            raise InputError(
                "inflate_everywhere cannot go with inflation 'local', which has no estimate where no "
                "observation reaches. Leave it out, or use inflation 'adaptive'."
            )
        if self.rtps and self.rtpp:
            raise InputError("rtps and rtpp are two ways to give back the same spread. Keep one of them.")
        if self.inflate_everywhere and self.inflation == 1:
            raise InputError("inflate_everywhere does nothing without inflation. Set one, or leave it out.")

    def check_localization(self, localized: bool, name: str) -> None:
        """Refuse a localization that is missing or idle. `name` is what the caller calls it."""
        if localized and not self.algorithm.takes_radius:
            raise InputError(
                f"{name} does nothing for the global filter {self.filter}. "
                f"Use the filter {self.algorithm.local_form}, or leave {name} out."
            )
        if not localized and self.algorithm.needs_radius:
            raise InputError(f"The filter {self.filter} needs {name}. Give it, or choose a global filter.")
        if not localized and self.inflate_everywhere:
            raise InputError(f"inflate_everywhere does nothing without {name}. Leave it out.")

    def check_static(self, given: bool, weight: float, members: int = 2) -> None:
        """Refuse what cannot go with a static ensemble, or needs one."""
        if not given and weight != 1:
            raise InputError("static_weight does nothing without static. Give both, or leave it out.")
        if given and not self.algorithm.takes_static:
            other = self.algorithm.local_form if self.algorithm.takes_radius else "etkf"
            other = "lenkf" if self.stochastic and self.algorithm.takes_radius else other
            raise InputError(f"The filter {self.filter} cannot use a static ensemble. Use {other}.")
        if given and self.inflation == "local":
            raise InputError("inflation 'local' cannot go with a static ensemble. Use inflation 'adaptive'.")
        for name in ("inflation", "rtps", "rtpp", "draws") if given and members == 1 else ():
            if getattr(self, name) != getattr(Method, name):
                raise InputError(
                    f"{name} does nothing for a single state, which has no spread. Leave it out, and scale "
                    "the covariance with static_weight."
                )


def check_taper(taper: str, length: float | None) -> None:
    if taper == "exponential" and length is None:
        raise InputError("The exponential taper needs a length: its weight is exp(-distance / length).")
    if taper != "exponential" and length is not None:
        raise InputError(f"length does nothing for the taper {taper}. Leave it out, or use 'exponential'.")
