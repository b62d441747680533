"""`lagrangian` in loops that own the backward pass."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.support.capped import Capped


def test_accumulation_and_loss_scaling_change_nothing():
    whole, parts, scaler = Capped(dtype=torch.float64), Capped(dtype=torch.float64), torch.amp.GradScaler("cpu")

    def step(rows):
        parts.optimizer.zero_grad()
        for part in rows.chunk(4):
            scaler.scale(parts.optimizer.lagrangian(*parts.terms(part)) / 4).backward()
        scaler.step(parts.optimizer)
        scaler.update()

    torch.testing.assert_close(parts.train(step, 60).x, whole.train("by_loop", 60).x, atol=1e-5, rtol=0)
    assert whole.optimizer.result.ineq_multipliers["mean"] > 0


def test_clipping_overflows_and_validation_leave_the_multiplier_right():
    run, scaler = Capped(), torch.amp.GradScaler("cpu", init_scale=2.0**127, growth_interval=20)

    def step(rows):
        run.model.zero_grad()
        scaler.scale(run.optimizer.lagrangian(*run.terms(rows))).backward()
        scaler.unscale_(run.optimizer)
        nn.utils.clip_grad_norm_(run.model.parameters(), 0.5)
        scaler.step(run.optimizer)
        scaler.update()
        run.optimizer.lagrangian(run.terms(rows)[0], None, {"mean": torch.tensor(100.0)})

    with pytest.warns(UserWarning, match="lr_scheduler.step"):  # the first step is skipped
        run.train(step).assert_solved()
    assert run.optimizer.result.iterations < 300


def test_torchs_ordinary_closure_equals_the_plain_loop():
    run = Capped()

    def closure(rows):
        run.optimizer.zero_grad()
        (total := run.optimizer.lagrangian(*run.terms(rows))).backward()
        return total

    run.train(lambda rows: run.optimizer.step(lambda: closure(rows)), 40)
    assert torch.equal(run.x, Capped().train("by_loop", 40).x)


def test_bfloat16():
    Capped(dtype=torch.bfloat16).train("by_loop").assert_solved(0.08)


@pytest.mark.parametrize("way", ["by_closure", "by_loop"])
def test_a_compiled_model(way):
    run, plain = Capped(dtype=torch.float64), Capped(dtype=torch.float64)
    run.model = torch.compile(run.model, backend="aot_eager")
    torch.testing.assert_close(run.train(way, 40).x, plain.train(way, 40).x, atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_lightnings_automatic_optimization():
    import lightning

    run = Capped()

    class Module(lightning.LightningModule):
        def training_step(self, rows):
            return self.optimizers().lagrangian(*run.terms(rows))

        def configure_optimizers(self):
            scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(run.optimizer, 300)
            return [run.optimizer], [{"scheduler": scheduler, "interval": "step"}]

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, accumulate_grad_batches=2, gradient_clip_val=1, **quiet
    )
    trainer.fit(Module(), DataLoader(run.batches.flatten(), batch_size=32))
    run.assert_solved()
    assert run.optimizer.result.iterations == 300


def test_accelerate_accumulates():
    from accelerate import Accelerator

    run, accelerator = Capped(dtype=torch.float64), Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(run.model, run.optimizer)

    def step(rows):
        for part in rows.chunk(2):
            with accelerator.accumulate(model):
                accelerator.backward(run.optimizer.lagrangian(*run.terms(part, model)))
                optimizer.step()
                optimizer.zero_grad()

    plain = Capped(dtype=torch.float64).train("by_loop", 40)
    torch.testing.assert_close(run.train(step, 40).x, plain.x, atol=1e-5, rtol=0)


def test_the_hugging_face_trainer_solves_and_resumes(tmp_path):
    from transformers import Trainer, TrainingArguments

    def trained(**how):
        run = Capped()

        class Constrained(Trainer):
            def compute_loss(self, model, inputs, **_):
                return run.optimizer.lagrangian(*run.terms(inputs["rows"], model))

        sizes = {"max_steps": 300, "save_steps": 280, "per_device_train_batch_size": 32}
        quiet = {"remove_unused_columns": False, "disable_tqdm": True, "report_to": [], "use_cpu": True}
        arguments = TrainingArguments(tmp_path, gradient_accumulation_steps=2, **sizes, **quiet)
        rows = [{"rows": row} for row in range(256)]
        Constrained(run.model, arguments, train_dataset=rows, optimizers=(run.optimizer, None)).train(**how)
        return run

    whole = trained()
    whole.assert_solved()
    resumed = trained(resume_from_checkpoint=tmp_path / "checkpoint-280")
    assert resumed.optimizer.result.iterations == 300
    assert torch.equal(resumed.x, whole.x)
