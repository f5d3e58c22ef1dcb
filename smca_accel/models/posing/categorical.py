"""The MCA of any kind of categorical data."""

from contextlib import AbstractContextManager
from functools import partial

from smca_accel.data.genotypes import Genotypes
from smca_accel.errors import counted, name_some, notify
from smca_accel.models.posing.calls import pose_genotypes
from smca_accel.models.posing.fuzzy import pose_fuzzy
from smca_accel.models.posing.level_options import LevelOptions
from smca_accel.models.posing.levels import pose_table
from smca_accel.models.posing.problem import Problem, posed
from smca_accel.models.posing.study import Study, variable_weights_of


def mca_problem(
    study: Study, options: LevelOptions, n_components: int
) -> AbstractContextManager[Problem]:
    return posed(partial(_pose, study, options), study.table, study.backend, n_components)


def _pose(study: Study, options: LevelOptions) -> Problem:
    if options.fuzzy:
        problem = pose_fuzzy(study, options)
    elif isinstance(study.table, Genotypes):
        problem = pose_genotypes(study.table, study, options)
    else:
        problem = pose_table(study, options)
    variables = problem.labels.variables
    wanted = variable_weights_of(options.variable_weights, variables) > 0
    if len(names := variables[wanted & ~problem.margins.informative]):
        notify(
            f"No weight for {counted(len(names), 'variable')} with one observed value or none: "
            f"{name_some(names)}."
        )
    return problem
