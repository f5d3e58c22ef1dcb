"""The rough noise floor of large data, beside the converged one."""

import pytest

from benchmarks.verdict_study import simulated
from smca_accel import SparseMCA, read
from smca_accel.fit import noise


@pytest.fixture
def converged_draws(monkeypatch):
    draws, converge = [], noise.NoiseFloor._first_component

    def watched(*arguments):
        draws.append(converge(*arguments))
        return draws[-1]

    monkeypatch.setattr(noise.NoiseFloor, "_first_component", watched)
    return draws


def assessed(cohort, n_components):
    return SparseMCA(n_components, n_variables=100, robust=True).fit(cohort).assessment_


def test_clear_structure_needs_no_converged_floor(converged_draws, monkeypatch):
    cohort = simulated(n_populations=3, fst=0.1)(0)
    rough = assessed(cohort, 2)
    assert list(rough["verdict"]) == ["structure"] * 2
    assert not converged_draws
    monkeypatch.setattr(noise, "_ROUGH_CELLS", float("inf"))
    converged = assessed(cohort, 2)
    assert converged_draws
    # The rough ratio errs on the cautious side, and not by much.
    assert (rough["noise_ratio"] / converged["noise_ratio"]).between(0.7, 1.02).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_noise_is_not_let_through_by_a_floor_that_is_too_low(seed):
    assert list(assessed(simulated()(seed), 2)["verdict"]) == ["noise"] * 2


def test_a_component_near_the_margin_gets_a_converged_floor(converged_draws, monkeypatch):
    cohort = simulated(n_populations=2, fst=0.05)(0)
    ratio = assessed(cohort, 1)["noise_ratio"].iloc[0]
    monkeypatch.setattr(noise, "CLEAR_RATIO", 1.01 * ratio)
    monkeypatch.setattr("smca_accel.fit.verdicts._needed", lambda finding: noise.LEAST_RATIO)
    assessed(cohort, 1)
    assert converged_draws


def test_long_linked_blocks_are_in_the_rough_floor(shared, monkeypatch):
    cohort = read(shared / "data" / "arabidopsis" / "arabidopsis.bed")
    model = SparseMCA(1, n_variables=200, robust=True)
    rough = model.fit(cohort).assessment_["noise_ratio"].iloc[0]
    monkeypatch.setattr(noise, "_ROUGH_CELLS", float("inf"))
    assert rough < 1.02 * model.fit(cohort).assessment_["noise_ratio"].iloc[0]


def test_later_components_use_what_is_known_of_an_earlier_floor(shared, converged_draws):
    model = SparseMCA(8, n_variables=200, robust=True)
    assessment = model.fit(read(shared / "data" / "hapmap3" / "hapmap3.bed")).assessment_
    assert list(assessment["verdict"]) == ["structure"] * 6 + ["noise"] * 2
    assert len(converged_draws) == 2


def test_a_converged_draw_that_is_cleared_is_not_made_again(converged_draws, monkeypatch):
    cohort = simulated(n_populations=3, fst=0.1)(0)
    monkeypatch.setattr("smca_accel.fit.verdicts._plain_ancestry", lambda axis: None)
    monkeypatch.setattr(noise, "_ROUGH_SHORTFALL", 100)
    ratio = noise.NoiseFloor.ratio

    # The first component is content with one draw, and the second is not.
    def choosy(floor, number, *others):
        monkeypatch.setattr(noise, "CLEAR_RATIO", (1, 100)[number])
        return ratio(floor, number, *others)

    monkeypatch.setattr(noise.NoiseFloor, "ratio", choosy)
    assert list(assessed(cohort, 2)["verdict"]) == ["structure"] * 2
    assert len(converged_draws) == 2
