"""What `smca fit` prints."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from smca_accel.cli.terminal import print_line, print_table
from smca_accel.errors import name_some
from smca_accel.io.result_files import component_table
from smca_accel.models.assessment.finding import UNCHECKED
from smca_accel.models.fitted import solution_of
from smca_accel.models.model_selection.stability import STABLE, Stability
from smca_accel.models.model_selection.tuning import Tuning
from smca_accel.reporting.names import Names
from smca_accel.reporting.style import percent
from smca_accel.reporting.summary import choice_of, headline

_TOP_VARIABLES = 4


@dataclass(frozen=True)
class Outcome:
    model: Any
    tuning: Tuning | None
    stability: Stability | None
    output: Path
    files: list[str]
    seconds: float

    def show(self) -> None:
        model = self.model
        print_line(f"{headline(model)}, in {self.seconds:.1f} s")
        print_line()
        if self.tuning is not None:
            _show_curve(self.tuning)
        top, names = model.top_variables(_TOP_VARIABLES), Names(solution_of(model))
        lines = [
            [
                row.Index,
                f"{row.eigenvalue:.6g}",
                percent(row.explained_inertia_ratio),
                f"{row.n_variables:,}",
                row.verdict,
                ", ".join(names.variables(top[row.Index])),
            ]
            for row in component_table(model).itertuples()
        ]
        figures = ["eigenvalue", "inertia", "variables"]
        print_table(figures, ["dimension", *figures, "verdict", "top variables"], lines)
        print_line()
        if (model.assessment_["verdict"] == UNCHECKED).any():
            print_line(
                "Unchecked means that no artefact was found. To test for noise, add --noise-floor."
            )
        for axis, selected in solution_of(model).selected_groups.items():
            for dimension, groups in selected.items():
                print_line(f"{dimension} selects these groups of {axis}: {name_some(groups)}")
        if self.stability is not None:
            stable = self.stability.stable_variables().items()
            counts = ", ".join(f"{len(variables):,} in {name}" for name, variables in stable)
            print_line(
                f"Variables selected in at least {STABLE:.0%} of {self.stability.n_resamples} "
                f"half-samples: {counts}"
            )
        if solution_of(model).baseline is not None and solution_of(model).is_sparse:
            print_line(
                f"Fit ratio {model.fit_ratio_[-1]:.3g} of the classical analysis; zero ratio "
                f"{model.zero_ratio_[-1]:.4g} of the columns, {model.row_zero_ratio_[-1]:.4g} of "
                "the rows"
            )
        if test := model._summary_results().get("chi2_test"):
            print_line(
                f"Chi-square {test['statistic']:.6g} on {test['degrees_of_freedom']:,} degrees of "
                f"freedom, p = {test['p_value']:.3g}"
            )
        print_line(f"Results are in {self.output}: {', '.join(self.files)}")


def _show_curve(tuning: Tuning) -> None:
    curve = tuning.curve.drop(columns=["n_selected", "chosen"])
    headers = [name.replace("_", " ") for name in curve]
    lines = [
        [*(f"{value:.4g}" if value == value else "infeasible" for value in line), "chosen" * chosen]
        for line, chosen in zip(curve.to_numpy(), tuning.curve["chosen"], strict=True)
    ]
    print_table(headers, [*headers, ""], lines)
    print_line(choice_of(tuning))
    print_line()
