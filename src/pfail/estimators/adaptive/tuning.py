"""The safeguards of the adaptive method: the numbers that decide where it looks, and when it believes its answer.

A wrong one can make an answer confidently wrong. Sample sizes, steps and tolerances, which only cost time or calls,
stay in the files that use them. benchmarks/ablation.py turns each safeguard off in turn.
"""

from dataclasses import dataclass

from pfail.models.surrogates import Forms


@dataclass(frozen=True)
class IntervalTuning:
    fewest_scored: int = 6  # calls that have checked the surrogate, before a run may stop
    fewest_effective: float = 3.5  # the same, counted by their weights
    even_below: float = 0.06  # relative error under which one call is not trusted above another
    pool_noise: float = 2.0  # times its variance, by which two surrogates' Pf can differ through their pools alone
    least_seen: float = 0.1  # of the latest Pf; a surrogate that saw less is trusted as little as one that saw this
    claim_fades_over: float = 12.0  # effective calls in the scatter; it is heavy-tailed, so a few understate it
    counts_drift: bool = True  # a surrogate that has just moved is not yet confirmed by any correction
    base_dof: float = 4.0  # of Student's t, for the surrogate's own claim
    dof_per_call: float = 2.0


@dataclass(frozen=True)
class CalibrationTuning:
    """A miss is in units of the responses' own spread. Its severity is its standard score over `largest_score`."""

    largest_score: float = 4.0  # one outlier is in the next fit already, so only repeated ones widen it further
    shortest_memory: float = 6.0  # calls; fewer give a noisy factor
    memory_share: float = 0.15  # of the scored calls; older surrogates say little of this one
    prior_calls: float = 2.0  # with a score of 1, so that the first calls do not decide alone
    fewest_typical: int = 2  # calls, so that one alone is still an outlier
    variance_range: tuple[float, float] = (0.4, 1e16)  # a few lucky calls must not make it much surer than it claims
    large_miss: float = 0.25  # with `severe`, a sign of another mode
    severe: float = 0.6
    small_miss: float = 0.05  # with the highest severity, the same sign on a response that is almost exact
    calls_after_a_miss: int = 4  # scored ones, before a run may stop; a fit that has just missed is often too sure
    close_miss: float = 0.25 / 3  # under which a call was predicted well
    calls_once_misled: int = 20  # scored ones, drawn on surrogates that agree with the latest
    agreeing: float = 0.1  # the relative difference in Pf, within which they do; one with less error is sure


@dataclass(frozen=True)
class DrawTuning:
    """Where the calls that verify the emulator are drawn. What these shares leave follows the surrogate's spread."""

    overconfident_share: float = 0.15  # as if its spread were `overconfidence` times larger
    overconfidence: float = 2.5
    failing_share: float = 0.10  # where it claims failure, which checks that claim
    failing_share_once_misled: float = 0.5  # its border may then be sharp, and in the wrong place
    input_share: float = 0.02  # as the inputs fall, which keeps every point possible
    collapse_share: float = 0.5  # on top, for points that are sure to diverge, while few calls have given a load factor
    collapses_per_variable: float = 1.2  # calls that have; they fix a plane, and more would lie past its kinks


@dataclass(frozen=True)
class SearchTuning:
    enough_explored: float = 0.99  # of the imagined modes; exploration points end there
    first_points: int = 4  # of exploration, which every run makes
    points_for_pieces: int = 14  # a response with two pieces often has a third, however well the two are learnt
    points_for_idle_inputs: int = 14  # an input that changes nothing, as a strength, may act past some threshold
    points_for_a_coarse_model: int = 7  # which has been explored, but may lack a mode that the fine one has
    points_for_new_constants: int = 10  # past those of the earlier calls, where a way to fail may have woken
    smooth_share: float = 0.07  # of the calls, for exploration points while one smooth fit explains the response
    rough_share: float = 0.3  # the same once it has surprised, or is slow to learn
    slow_after: tuple[int, int] = (25, 4)  # calls, and more for each variable
    fewest_calls_per_variable: int = 4  # however soon a response is learnt: more variables hide more modes
    fewest_spare_calls: int = 25  # over the number of variables, where that is less
    related_share: float = 0.55  # of those calls, that calls at other constants replace if they lie on one side only
    tolerated_share: float = 0.03  # of the calls; so few exploration points still due do not hold up the end
    learnt_below: float = 0.15  # one correction's predicted error, over Pf
    stretch_when_sure: float = 2.0  # further out a point meets more modes, but would spoil a fit that is still rough
    follows_up: bool = True  # one far failure teaches a surrogate nothing of the region that it came from
    stray_miss: float = 0.5  # of the responses' spread, by which the other calls fall short of a stray one
    stray_ratio: float = 10.0  # times their typical miss, for the same
    common_pf: float = 0.05  # beside it no far region can matter
    known_share: float = 0.02  # of the proposal, from which a component stands for a known region
    most_searches: tuple[int, float] = (12, 0.55)  # calls, and a share; the search must not crowd out the estimate
    patience_when_sure: float = 1.4  # times those, once the estimate needs few calls
    batch_share: float = 0.5  # for the search while the surrogate still learns
    blind_growth: int = 8  # with the number of variables, the calls after which a blind search goes 1 further
    blind_start: float = 3.0  # a usual reliability index


@dataclass(frozen=True)
class ExplorationTuning:
    """Which unsuspected modes are imagined, and how far out a point goes to meet them."""

    shares: tuple[float, float] = (2 / 3, 1 / 3)  # at any angle, and along single variables as real modes often are
    overshoot: float = 1.15  # of the reach, so that an exploration point also meets modes at an angle to it
    overshoot_per_doubling: float = 0.25  # of the variables, as angles grow with them
    corner: float = 0.72  # times √dim: in many variables an exploration point goes to a corner of the box


@dataclass(frozen=True)
class LeadTuning:
    """When a call that the emulator cannot account for is followed up, and where."""

    likely_mode: float = 0.05  # the chance of a mode that matters, from which a lead is followed up
    sharpness: float = 8.0  # nats, for each standard deviation by which a call lies on the wrong side
    coincidence: float = 2.5  # nats, that it costs to leave another lead to another mode
    slack: float = 0.3  # standard deviations on the wrong side, within which a mode still fits the calls
    foreshadow: float = 0.8  # standard deviations before it fails, at which a mode can show in the response
    same_mode: float = 0.75  # the cosine from which an imagined mode is a known one
    same_direction: tuple[float, float] = (0.5, 1.5)  # the cosine within which a point follows a lead; and over √dim
    nearer: float = 0.85  # times a failure's distance, within which its follow-up is a lead of its own
    follow_ups: tuple[int, int] = (3, 12)  # of an odd call that says little, and of any other lead
    failing_share: float = 0.6  # of the modes, under which a follow-up would fail
    explained: float = 0.6  # of the way to a known region's centre, from which a point belongs to it
    explained_by_labels: float = 0.85  # the same for pass or fail, where nothing else shows a second region


@dataclass(frozen=True)
class Tuning:
    interval: IntervalTuning = IntervalTuning()
    calibration: CalibrationTuning = CalibrationTuning()
    draws: DrawTuning = DrawTuning()
    search: SearchTuning = SearchTuning()
    exploration: ExplorationTuning = ExplorationTuning()
    leads: LeadTuning = LeadTuning()
    forms: Forms = Forms()
    anchors: int = 8  # parts of the proposal at observed failures, whose regions its fit may have lost
    design_widths: tuple[float, float] = (2.0, 1.5)  # times the inputs' own, in few variables and in more
    design_width_of_cases: float = 1.0  # a case's first call must be typical of it
