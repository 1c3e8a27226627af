"""NMPC, UDMC and the simulator beside do-mpc's."""

import numpy as np

from dmckit import controllers
from dmckit.framework import Simulator
from dmckit.plants import evaporator, van_de_vusse
from measure import Timing, agreed, alone, side, slower, steps_header, timed_steps, verdict

SAMPLES = 40  # the runs end while the loop is still moving
ROUNDS = 3  # the sides take turns, since the speed of a shared machine changes within seconds
REPEATS = 50  # of our closed loop in a round, so that it is timed for about as long as do-mpc
CASES = {
    "evaporator": (evaporator, 60, {"C2": 0.14, "W1": 20.64, "W2": 18.82}, {"S": (0, 0.022)}),
    "van de Vusse reactor": (van_de_vusse, 0.005, {"cB": 0.9, "T": 110}, {"r": (3, 35), "QK": (-9000, 0)}),
}


def tuning(limits):
    return dict(prediction_horizon=30, control_horizon=3, move_weights=1.0, input_limits=limits)


def ours(name, kind, compiled=False):
    make, dt, setpoints, limits = CASES[name]
    plant, timing = make(), Timing(f"dmckit {kind}{', compiled' * compiled}")
    controller = timing.built(lambda: getattr(controllers, kind)(plant, dt, compiled=compiled, **tuning(limits)))
    timing.result = timed_steps(timing, plant, controller, setpoints, SAMPLES, REPEATS)
    return timing


def do_mpc(name):
    import peer_do_mpc

    make, dt, setpoints, limits = CASES[name]
    plant, timing = make(), Timing("do-mpc, given the true state")
    for _ in range(3):
        mpc = timing.built(lambda: peer_do_mpc.build(plant, dt, setpoints, **tuning(limits)))
        timing.result = peer_do_mpc.closed_loop(plant, mpc, dt, SAMPLES, timing)
    return timing


def in_turns(sides):
    """One timing for each (function, arguments…), with the steps of all rounds."""
    rounds = [[alone(*own) for own in sides] for _ in range(ROUNDS)]
    timings = rounds.pop()
    for earlier in rounds:
        for timing, other in zip(timings, earlier, strict=True):
            timing.steps += other.steps
    return timings


def random_inputs():
    plant = evaporator()
    return plant, [u.nominal for u in plant.inputs] * np.random.default_rng(0).uniform(0.9, 1.1, (500, 3))


def our_simulator():
    (_, inputs), timing = random_inputs(), Timing("dmckit")
    rows = [dict(zip(["S", "W1_sp", "W2_sp"], row, strict=True)) for row in inputs.tolist()]

    def build():
        simulator = Simulator(evaporator(), 60)
        simulator.step({})  # it builds on its first step
        return simulator

    simulator = timing.built(build)
    timing.result = np.array([[y["C2"], y["W1"], y["W2"]] for y in (timing(simulator.step, row) for row in rows)])
    return timing


def its_simulator(tolerance):
    import peer_do_mpc

    (plant, inputs), timing = random_inputs(), Timing(f"do-mpc, tolerance {tolerance:g}")
    simulator = timing.built(lambda: peer_do_mpc.simulator(plant, 60, tolerance))
    timing.result = np.array([timing(simulator.make_step, row[:, None]).ravel()[[4, 0, 3]] for row in inputs])
    return timing


if __name__ == "__main__":
    from peer_do_mpc import closed_loop_cost

    steps_header()
    for name, (make, _, setpoints, _) in CASES.items():
        kinds = [("NMPC", False), ("UDMC", False), ("NMPC", True)]
        *owns, peer = in_turns([*((ours, name, *kind) for kind in kinds), (do_mpc, name)])
        side(f"{name}, P = 30", peer)
        for (_, compiled), own in zip(kinds, owns, strict=True):
            least = 50 if compiled and name == "evaporator" else 20
            costs = [closed_loop_cost(make(), *timing.result, setpoints, 1.0) for timing in (own, peer)]
            ratio, agreement = peer.median / own.median, agreed("costs", abs(costs[0] / costs[1] - 1), 0.01)
            targets = f"{verdict(f'{least}×', ratio >= least)}; {verdict('worst step', own.worst <= peer.worst)}"
            side("", own, agreement, f"{ratio:.0f}× faster", targets)

    truth, own = its_simulator(1e-13).result, alone(our_simulator)
    error = np.abs(own.result / truth - 1).max()
    side("Simulating the evaporator", own, f"error {error:.0e}")
    # The loosest tolerance that is as accurate as we are.
    tolerance = next(t for t in 10.0 ** -np.arange(4, 13) if np.abs(its_simulator(t).result / truth - 1).max() <= error)
    peer = alone(its_simulator, tolerance)
    slower(own, peer, f"error {np.abs(peer.result / truth - 1).max():.0e}", 20)
