import hydro_env
import policies
from policies.core import fitting


def test_a_shared_fit_is_done_once_and_counts_for_each_method_that_uses_it(monkeypatch):
    clock, fits = [0.0], []
    monkeypatch.setattr(fitting.time, "perf_counter", lambda: clock[0])

    @fitting.shared_fit
    def slow(codec, seed):
        clock[0] += 10
        fits.append(seed)

    class Borrower(policies.Policy):
        act = None

        def prepare(self):
            slow(self.codec, self.seed)

    case = hydro_env.load_case("firm-energy")
    assert [Borrower().fit(case, seed).fit_seconds for seed in (0, 0, 1, 0)] == [10] * 4
    assert fits == [0, 1]
