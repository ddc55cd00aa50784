"""The solver's decisions, each without a mesh."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ebm_dolfinx as ebm
from ebm_dolfinx.nonlinear import convergence
from ebm_dolfinx.nonlinear.closure import closing_length
from ebm_dolfinx.nonlinear.convergence import Goal, Scales, is_converged, is_too_slow
from ebm_dolfinx.nonlinear.noise import KeptNoise
from ebm_dolfinx.nonlinear.predictor import Predictor
from ebm_dolfinx.nonlinear.renewal import Renewal
from ebm_dolfinx.slab import tables
from ebm_dolfinx.slab.failure import SlabFailure
from ebm_dolfinx.slab.ledger import Entry
from ebm_dolfinx.stepping.clock import same_instant, shared_step
from ebm_dolfinx.stepping.control import Controller
from ebm_dolfinx.stepping.damping import Damping, Kind
from ebm_dolfinx.stepping.pace import Pace
from ebm_dolfinx.system.layout import Block, Layout

#: What a new length of the step costs, in slabs.
CHEAP, COSTLY = 0.0, 1.0


@given(rate=st.floats(1e-4, 0.49), digits=st.integers(4, 14))
def test_geometric_iteration_stops_within_the_tolerance_and_not_much_later(rate, digits):
    errors, tolerance = [1.0], 10.0**-digits
    while not is_converged(errors, tolerance):
        errors.append(rate * errors[-1])
    left = errors[-1] * rate / (1 - rate)
    assert rate * tolerance / 2 < left <= tolerance


def test_stalled_or_lucky_corrections_prove_nothing():
    assert not is_converged([1.2e-8, 1.1e-8], 1e-8)
    assert not is_converged([1.0, 1e-9], 1e-14)


def test_residual_confirms_only_if_each_group_falls_or_is_round_off():
    noise = np.array([1e-16, 1e-30])
    assert convergence.is_falling(np.array([[1e-16, 1e-9], [2e-16, 1e-12]]), noise)
    assert not convergence.is_falling(np.array([[1.0, 1e-9], [1e-12, 0.9e-9]]), noise)
    assert not convergence.is_falling(np.array([[0.0, 1e-20]]), noise)


def test_patience_depends_on_what_new_factors_would_cost():
    halving = [1, 0.5, 0.25, 0.125]
    assert is_too_slow(halving[:2], convergence.CHEAP_FACTORS)
    assert not is_too_slow(halving, convergence.COSTLY_FACTORS)
    slow = [0.65**i for i in range(4)]
    assert is_too_slow(slow, convergence.COSTLY_FACTORS)
    assert not is_too_slow(slow, convergence.FRESH_FACTORS)
    assert is_too_slow([1, 5], convergence.FRESH_FACTORS)


def test_goal_stops_early_only_when_allowed_and_after_two_corrections():
    errors, shares = [1e-2, 1e-4], [[50], [0.5]]
    assert Goal(may_stop_early=True).is_enough(errors, shares)
    assert not Goal(may_stop_early=True).is_enough(errors[1:], shares[1:])
    assert not Goal().is_enough(errors, shares)
    assert Goal().is_solved([1e-10, 1e-15], [0, 0])
    assert not Goal().is_solved([1e-10, 1e-15], [1e9, 1e7])


def test_one_group_cannot_lend_its_rate_to_another():
    goal, errors = Goal(may_stop_early=True), [1e-2, 5e-3]
    assert not goal.is_enough(errors, [[5e3, 2e7], [2e3, 0]])
    assert goal.is_enough(errors, [[5e3, 2e7], [20, 0]])


def test_scales_tell_round_off_from_nonsense():
    one = np.ones(1)
    scales = Scales(one, one, one > 0, 0.1)
    scales.noise = 1e-10 * one
    assert scales.is_round_off(2e-10 * one, one)
    assert not scales.is_round_off(1e-8 * one, one)
    scales.noise = one
    assert not scales.is_round_off(0.5 * one, one)
    assert scales.is_far_off(1e15 * one, one)
    assert not scales.is_far_off(50 * one, one)


@given(slope=st.floats(1.5, 100), bend=st.floats(-1e-2, 1e-2))
def test_closure_finds_the_root_near_the_full_correction(slope, bend):
    def defect(length):
        return 1 + slope * ((length - 1) + bend * (length - 1) ** 2 + bend**2 * (length - 1) ** 3)

    length = closing_length(defect, defect(0), defect(1), 1e-10)
    assert abs(defect(length)) < 1e-10
    assert abs(length - 1) < 1


@given(root=st.floats(1.15, 1.4), other=st.floats(2.5, 5))
def test_closure_follows_a_bent_defect_and_returns_a_length_that_it_has_tried(root, other):
    tried = []

    def defect(length):
        tried.append(length)
        return (root - length) * (other - length)

    length = closing_length(defect, defect(0), defect(1), 1e-12, may_trust=False)
    assert length == pytest.approx(root, abs=1e-12)
    assert length == tried[-1]


def test_closure_refuses_a_long_move():
    assert closing_length(lambda length: 1 + 0.1 * length, 1.0, 1.1, 1e-10) is None


def test_factors_are_renewed_when_their_age_has_cost_their_price():
    renewal = Renewal()
    assert renewal.is_due(1.0, 10, False)
    renewal.renewed(1.0)
    due = []
    for iterations in (5, 5, 6, 8, 10, 12):
        renewal.record(iterations)
        due.append(renewal.is_due(1.0, 10, False))
    assert due == [False] * 5 + [True]
    renewal.renewed(1.0)
    assert [renewal.is_due(1.2, 10, cheap) for cheap in (False, True)] == [False, True]
    assert renewal.is_due(3.0, 10, False)
    assert [renewal.is_due(2.0, 10, False, adapts) for adapts in (True, False)] == [False, True]


def test_round_off_is_kept_while_the_step_and_the_state_stay_near():
    noise, sample = KeptNoise(np.array([True, False])), np.array([1e-9, 1e-7])
    assert noise.near(1.0, np.ones(2)) is None
    noise.note(1.0, np.array([5.0, 1e-16]), sample)
    assert noise.near(2.0, np.array([3.0, 1e-14])) is sample
    assert noise.near(9.0, np.array([5.0, 1e-16])) is None
    assert noise.near(1.0, np.array([0.5, 1e-16])) is None
    noise.note(1.0, np.zeros(2), sample)
    assert noise.near(1.0, np.zeros(2)) is None


@given(order=st.integers(2, 8), scale=st.floats(1e-6, 1e3))
def test_controller_finds_the_step_of_a_power_law(order, scale):
    controller = Controller(order, proposal=1.0)
    for _ in range(40):
        tau = controller.proposal
        accepted = controller.judge(tau, (tau / scale) ** order, CHEAP)
    assert accepted
    assert 0.5 * scale < tau <= scale


def test_controller_holds_the_step_for_costly_factors_and_after_a_rejection():
    assert Controller(5).verdict(0.1, CHEAP) == (True, 1)
    assert Controller(5).verdict(0.1, COSTLY) == (True, 0)
    controller = Controller(5, proposal=1.0)
    assert not controller.judge(1.0, 10.0, CHEAP)
    tau = controller.proposal
    assert controller.judge(tau, 1e-9, CHEAP)
    assert controller.proposal == tau < 1


@given(price=st.floats(1, 100), order=st.integers(2, 8))
def test_controller_weighs_a_change_of_step_against_its_price(price, order):
    def cost(told, allowed, end):
        controller, t, total, last = Controller(order, proposal=allowed(0) / 2), 0.0, 0.0, None
        while t < end:
            tau = controller.proposal
            t += tau * controller.judge(tau, (tau / allowed(t)) ** order, told)
            total, last = total + 1 + price * (tau != last), tau
        return total

    def swinging(t):
        return 1 + 0.3 * math.sin(t)

    def decaying(t):
        return 1 + t / 10

    assert cost(price, swinging, 1000) < cost(CHEAP, swinging, 1000) / (1 + price / 20)
    assert cost(price, decaying, 1e6) < cost(CHEAP, decaying, 1e6)


@pytest.mark.parametrize("price", [2, 5, 10])
def test_controller_is_not_lured_by_the_dips_of_an_oscillation(price):
    """It ends halfway, and the steps must then grow again."""

    def cost(period, remembers):
        controller, t, total, last = Controller(6, proposal=0.5), 0.0, 0.0, None
        while t < 1000:
            tau = controller.proposal
            error = tau**6 * abs(math.cos(math.pi * t / period)) ** 3 * (t < 500)
            t += tau * controller.judge(tau, error, price)
            total, last = total + 1 + price * (tau != last), tau
            controller.regret *= remembers
        assert tau > 10
        return total

    ratios = [cost(period, True) / cost(period, False) for period in range(5, 21)]
    assert np.median(ratios) < 0.8 and max(ratios) < 1.1


def test_controller_aims_lower_after_a_rejection_and_recovers():
    controller = Controller(2, proposal=1.0)
    usual = controller.verdict(0.1, CHEAP)[1]
    controller.judge(1.0, 10.0, CHEAP)
    controller.judge(controller.proposal, 0.1, CHEAP)
    assert 0 < controller.verdict(0.1, CHEAP)[1] < usual
    for _ in range(5):
        controller.judge(1.0, 0.1, CHEAP)
    assert controller.verdict(0.1, CHEAP)[1] == usual


def test_controller_divides_a_span_evenly_and_survives_a_short_one():
    controller = Controller(5, proposal=0.3)
    assert controller.step_within(1.0) == 0.25
    controller.judge(1e-9, 1e-20, CHEAP)
    assert controller.proposal == 0.3


def test_pace_ends_chatter_but_not_a_run_that_recovers():
    pace = Pace()
    for i in range(1000):
        pace.note(1e-12 * 1.01**i, 1.0, 1.0, 0.0, 1)
    pace = Pace()
    with pytest.raises(SlabFailure, match=r"1e\+09 more"):
        for _ in range(200):
            pace.note(1e-9, 1.0, 1.0, 0.0, 1)


def test_pace_warns_of_a_sound_run_that_is_too_long():
    pace = Pace()
    with pytest.warns(ebm.EBMWarning, match="would need") as caught:
        for i in range(5000):
            pace.note(1.0, i, 1e9, 1e3, 0)
    assert len(caught) == 1


def test_clock():
    assert same_instant(0.3, 0.1 + 0.2, 0.1)
    assert not same_instant(1.7e9, math.nextafter(1.7e9, 2e9), 1e-5)
    assert not same_instant(0.0, 1e-20, 1.0)
    assert shared_step(0.3 - 0.2, 0.1, 0.2, 0.2) == 0.1
    assert shared_step(0.1 + 1e-10, 0.1, 1e6, 0.2) != 0.1


def entry(r, damping):
    return Entry(0.0, {"r": r, "damping": damping}, {}, {})


def test_damping_may_take_a_hundredth_of_what_r_has_taken_and_never_gives():
    damping = Damping()
    damping.record(entry(100.0, 0.5))
    assert damping.permits(entry(10.0, 0.59)) and not damping.permits(entry(10.0, 0.61))
    assert not damping.permits(entry(10.0, -1e-20))


@pytest.mark.parametrize(("kind", "most"), [(Kind.ALL, 10), (Kind.NONE, 12)])
def test_ringing_that_never_ends_changes_the_scheme_ever_more_seldom(kind, most):
    damping, changes = Damping(), 0
    for _ in range(1000):
        if damping.kind == Kind.NONE and not damping.is_waiting:
            damping.begin(kind)
            changes += 1
        damping.record(entry(1.0, 0.0))
    assert 5 < changes <= most


def test_multiplier_of_round_off_has_no_say_in_the_guess():
    layout = Layout(MPI.COMM_SELF, [Block("z", "z1", 1), Block("gauge", "z3", 1)])
    predictor, rng = Predictor(layout, learns=False), np.random.default_rng(0)
    rule, misses = tables.gauss(3, 3), []
    for t in 0.1 * np.arange(30):
        x = np.column_stack([rule.moments @ np.exp(t + 0.1 * rule.nodes), rng.normal(0, 1e-17, 3)])
        misses.append(abs(predictor.guess(0.1, 0 * x) - x)[:, 0].max() / x[0, 0])
        predictor.record(0.1, x)
    assert max(misses[2:]) < 1e-3


def test_shortening_is_futile_only_within_one_row_of_rejections():
    controller, found = Controller(5), []
    for tau in 1, 0.1, 0.01:
        controller.judge(tau, 3.0, 0.0)
        found.append(controller.is_futile)
    assert found == [False, False, True]
    # As when a slab of degree 1 has taken the step.
    controller.rejections = 0
    assert not controller.is_futile


@pytest.mark.parametrize(("tau", "terms"), [(0.05, 5), (3.0, 1)])
def test_guess_takes_as_many_terms_as_the_steps_allow(tau, terms):
    """Pulses that pass one after another, each 1 long."""
    layout, rule = Layout(MPI.COMM_SELF, [Block("z", "z1", 60)]), tables.gauss(5, 20)
    predictor, centres = Predictor(layout, learns=False), np.linspace(-3, 15, 60)
    slabs = [
        rule.moments @ np.cosh(np.add.outer(tau * (i + rule.nodes), -centres)) ** -2
        for i in range(3)
    ]
    for polynomial in slabs[:2]:
        predictor.record(tau, polynomial[:3], polynomial)
    misses = abs(tables.extrapolation(3, 5, 1.0)[0] @ slabs[1] - slabs[2][:3]).max(axis=(1, 2))
    miss = abs(predictor.guess(tau, 0 * slabs[2][:3]) - slabs[2][:3]).max()
    assert miss == pytest.approx(misses[terms]) and miss < misses.max() / 10


def test_transient_at_the_start_takes_few_tries_and_leaves_the_steps_bold():
    """Its modes are spread over all scales down to 1e-3, and its error follows the step."""

    def tries(layer):
        controller, tau, count = Controller(5, layer=layer), 1.0, 1
        while not controller.judge(tau, 1e3 * tau, 0.0):
            tau, count = controller.proposal, count + 1
        controller.layer = None
        controller.judge(tau, 1e-9, 0.0)
        return count, controller.proposal / tau

    (plain, timid), (fewer, bold) = tries(None), tries(0.9)
    assert fewer < plain and timid < 2 < 4 < bold


def test_headroom_is_limited_by_the_error_the_next_time_and_the_longest_step():
    controller = Controller(order=5, proposal=1.0)
    assert controller.headroom(1000.0) == 0
    controller.judge(1.0, 0.5e-5, price=0.0)
    controller.reject_unsolved(2.0)
    assert controller.headroom(1000.0) == pytest.approx(10)
    assert controller.headroom(4.0) == pytest.approx(4)
    controller.max_step = 3.0
    assert controller.headroom(1000.0) == pytest.approx(3)
