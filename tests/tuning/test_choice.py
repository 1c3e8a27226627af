"""The rule that chooses a rung, on ladders whose figures are made up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmckit.framework import Signal
from dmckit.studies.ladder import words
from dmckit.studies.ladder.choice import BEST, Ladder
from dmckit.studies.ladder.designs import KINDS, Design
from dmckit.studies.ladder.standing import Standing, Tuned
from dmckit.studies.tuning.trials import Trial


def rung(name, best, equal=None, with_noise=None, offset=0.0, breach=0.0, movement=1.0):
    """The errors are those of one output, T, whose largest error is 1 K."""

    def tuned(error):
        iae = np.array([[error], [with_noise or error]], dtype=float)
        return Tuned(Design(name), Trial(iae[0], movement), iae)

    figures = {
        "offsets": {"T": offset},
        "peak_errors": {"T": 1.0},
        "breaches": {"T": breach},
        "violations": {"T": breach},
    }
    return Standing(name, tuned(best), tuned(equal or best), is_damped=True, **figures)


def ladder(*standings):
    return Ladder(list(standings), ["more noise"], (Signal("T", "K"),))


def decision(*standings):
    return words.decision(ladder(*standings), {}, "s")


@given(st.lists(st.integers(50, 150), min_size=7, max_size=7), st.sampled_from([1e-6, 1, 1e6]))
@settings(derandomize=True, max_examples=50, deadline=None)
def test_the_choice_is_the_simplest_that_no_higher_rung_clearly_beats(errors, unit):
    choice = ladder(*(rung(name, error * unit) for name, error in zip(KINDS, errors, strict=True))).choice
    place = list(KINDS).index(choice.rung)
    assert all(higher > 0.9 * errors[place] for higher in errors[place + 1 :])
    assert all(min(errors[i + 1 :]) < 0.91 * errors[i] for i in range(place))


def test_a_gain_in_one_comparison_is_enough_and_the_finding_says_so():
    both = ladder(rung("QDMC", 100), rung("UDMC", 60, equal=97, movement=3))
    assert both.choice.rung == "UDMC"
    assert "disagree" in words.disagreement(both)[0]
    assert "moves 3 times as much" in words.disagreement(both)[0]


def test_a_fault_that_another_rung_avoids_comes_before_any_gain():
    headline = decision(rung("QDMC", 100, offset=0.2), rung("NMPC", 120))[0]
    assert headline == "Use NMPC: QDMC keeps an offset of 0.2 K in T."
    headline = decision(rung("QDMC", 100, breach=0.5), rung("NMPC", 120))[0]
    assert headline == "Use NMPC: QDMC breaks the limit of T by 0.5 K."


def test_a_fault_that_no_rung_avoids_is_told_and_a_rung_is_still_chosen():
    headline = decision(rung("QDMC", 100, offset=0.2), rung("NMPC", 98, offset=0.2))[0]
    assert headline.startswith("Use QDMC, although it keeps an offset of 0.2 K in T, which no rung avoids")


def test_the_finding_says_where_the_choice_changes():
    certainty = decision(rung("QDMC", 100, with_noise=110), rung("NMPC", 70, with_noise=108))[2]
    assert "in 1 of 1 cases the choice changes: to QDMC with more noise" in certainty


@pytest.mark.parametrize(
    ("equal", "best", "quoted"),
    [(60, 97, "40 % less error than QDMC, the best of the simpler ones, at equal"), (60, 80, "20 % less error")],
)
def test_the_range_is_that_of_the_gain_in_the_headline(equal, best, quoted):
    headline, _, certainty = decision(rung("QDMC", 100), rung("UDMC", best, equal=equal))
    assert quoted in headline
    assert f"between {quoted[:2]} and {quoted[:2]} %" in certainty


def test_a_case_in_which_a_rung_fails_is_named_and_gives_no_gain():
    both = ladder(rung("QDMC", 100, with_noise=np.nan), rung("UDMC", 95))
    assert both.gain_range(both["UDMC"], both["QDMC"], BEST) == pytest.approx((5, 5))
    assert words.failures(both) == ["With more noise, QDMC fails."]
    assert "to UDMC with more noise" in words.decision(both, {}, "s")[2]


def test_there_is_no_choice_if_every_rung_fails():
    assert decision(Standing("QDMC", obstacle="It runs away.")) == [
        "No controller gets through the scenario (QDMC: It runs away)."
    ]


def test_a_choice_that_most_cases_would_change_comes_with_its_condition_and_the_rung_that_holds_up():
    headline, _, certainty = decision(
        rung("QDMC", 100, with_noise=100), rung("scheduled", 80, with_noise=82), rung("UDMC", 70, with_noise=200)
    )
    assert headline.startswith("Use UDMC only if the plant and the noise are as in the study: ")
    assert certainty.endswith("over all cases, scheduled holds up best.")


def test_a_choice_that_stays_has_no_condition():
    assert decision(rung("QDMC", 100), rung("UDMC", 70))[0].startswith("Use UDMC: ")


def test_a_simple_rung_that_is_never_far_behind_holds_up_best():
    rungs = rung("QDMC", 100, with_noise=100), rung("UDMC", 89, with_noise=130), rung("NMPC", 89, with_noise=105)
    assert decision(*rungs)[2].endswith("over all cases, QDMC holds up best.")
