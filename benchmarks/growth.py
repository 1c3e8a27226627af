"""How the cost grows at ten times the run length, the model horizon N and the prediction horizon P."""

from dmckit.controllers import NMPC, QDMC
from dmckit.framework import Scenario, simulate
from dmckit.plants import evaporator, wood_berry
from measure import Timing, header, line, seconds, timed_steps, verdict

LIMITS = dict(move_weights=10, move_limits=0.05, output_limits=(-1, 1.2))


def run_time(samples):
    timing, plant = Timing(""), wood_berry()
    controller = QDMC(plant.step_response(1), prediction_horizon=40, **LIMITS)
    scenario = Scenario(samples, setpoints=[(0, {"top": 1})], noise=0.01)
    for _ in range(3):
        timing(lambda: simulate(plant, controller, scenario).metrics)
    return timing.median


def linear_step(n, p):
    timing, plant = Timing(""), wood_berry()
    controller = QDMC(plant.step_response(1, model_horizon=n), prediction_horizon=p, **LIMITS)
    timed_steps(timing, plant, controller, {"top": 1}, 40)
    return timing.median


def nonlinear_step(p):
    timing, plant = Timing(""), evaporator()
    timed_steps(timing, plant, NMPC(plant, 60, prediction_horizon=p, move_weights=1), {"C2": 0.12}, 40)
    return timing.median


if __name__ == "__main__":
    header("Case", "Time", "At ten times", "Ratio", "Target")
    for title, function, size in [
        ("Wood–Berry run, 5,000 samples", run_time, 5000),
        ("QDMC step, N = 5,000", lambda n: linear_step(n, 40), 5000),
        ("QDMC step, P = 200", lambda p: linear_step(2000, p), 200),
        ("NMPC step, P = 30", nonlinear_step, 30),
    ]:
        small, large = function(size), function(10 * size)
        line(
            title, seconds(small), seconds(large), f"{large / small:.1f}×", verdict("linear (12×)", large < 12 * small)
        )
