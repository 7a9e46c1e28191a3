"""Running `fit` in this process, and finding what it wrote."""

from pathlib import Path

from itgtorch.corpus.metrics import score_alignments
from itgtorch.training.cli import AlignerCLI

QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false", "--trainer.accelerator=cpu"]
BRIEF = "--trainer.limit_train_batches=2"


def fit(gold, config, *more, epochs=2):
    arguments = [f"--config=configs/{config}.yaml", f"--data.train={gold}", f"--trainer.max_epochs={epochs}"]
    return AlignerCLI(["fit", *arguments, *QUIET, *more])


def aer(aligner, gold):
    return score_alignments(gold, aligner.align(each.pair for each in gold)).aer


def checkpoint(version=0, name="*"):
    return str(next(Path(f"lightning_logs/version_{version}/checkpoints").glob(f"{name}.ckpt")))
