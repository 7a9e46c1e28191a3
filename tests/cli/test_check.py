from itgtorch.chart.backends.tensor.backend import TensorBackend
from itgtorch.cli.main import main
from itgtorch.tools import selfcheck


def test_check_reports_each_back_end_and_fails_for_a_wrong_one(capsys, monkeypatch):
    arguments = ["check", "--device", "cpu", "--sizes", "3", "--pairs", "2", "--backends"]
    monkeypatch.setattr(selfcheck, "CASES", {name: selfcheck.CASES[name] for name in ("small", "pruned")})
    assert main([*arguments, "cpu"]) == 0
    report = capsys.readouterr().out
    assert all(f"| {row}" in report for row in ("pruned", "3 words", "topk(20), 3 words", "the sample's 90 pairs"))

    def with_a_lower_inverted_score(backend, question, scores):
        return answer(backend, question, scores._replace(inverted=scores.inverted - 1))

    answer = TensorBackend.answer
    monkeypatch.setattr(TensorBackend, "answer", with_a_lower_inverted_score)
    monkeypatch.setattr(selfcheck, "CASES", {})
    monkeypatch.setattr(selfcheck.Report, "_align", lambda *_: "")
    assert main([*arguments, "tensor"]) == 1
    assert "| 3 words | **FAILED**: ArithmeticError: off in marginals" in capsys.readouterr().out
