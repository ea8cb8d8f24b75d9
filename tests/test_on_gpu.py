"""The command for a machine with a GPU, as far as a CPU can try it."""

import jax
import pytest

from experiments import on_gpu


def test_it_says_when_there_is_no_gpu():
    if jax.default_backend() != "cpu":
        pytest.skip("there is one")
    with pytest.raises(SystemExit, match="no GPU"):
        on_gpu.main([])


@pytest.mark.slow
def test_it_passes_agreement_and_fails_a_difference(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMHE_RESULTS", str(tmp_path))
    case = next(case for case in on_gpu.cases() if case.name == "ARMAX, fault-tolerant")
    place = on_gpu.Place(jax.devices("cpu")[0], "accelerator")
    true_results = on_gpu.results(case, place)
    cpu_results = on_gpu.results(case, place._replace(engine="cpu"))
    for factor, outcome in ((1, "passed"), (1.0001, "FAILED")):
        by_engine = {"cpu": cpu_results, "accelerator": true_results._replace(states=factor * true_results.states)}
        monkeypatch.setattr(on_gpu, "results", lambda _case, place, by_engine=by_engine: by_engine[place.engine])
        assert on_gpu.check([case], place) == (outcome == "passed")
        assert outcome in (tmp_path / "gpu-agreement.md").read_text()
