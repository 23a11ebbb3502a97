"""The state that training starts from: the newest intact checkpoint, or a fresh one."""

import jax

from ecgjax._errors import EcgjaxError
from ecgjax._progress import say, warn
from ecgjax.data._classes import Truth
from ecgjax.models._variables import HEAD
from ecgjax.runs._run import Run
from ecgjax.runs._selection import Selection
from ecgjax.runs._weight_files import Arrays
from ecgjax.runtime._hosts import on_first
from ecgjax.training._program import Program, first_state, jit_init, knobs_of
from ecgjax.training._step import State
from ecgjax.training._transfer import with_weights


def starting_point(
    run: Run, program: Program, first_validation: int, pretrained: Arrays | None, truth: Truth
) -> tuple[State, Selection]:
    """The state and selection, broadcast from the first host. `truth` is the training labels."""
    knobs = knobs_of(run.config, run.model)
    like = jit_init(program).eval_shape(knobs)

    def load_or_init() -> dict:
        if checkpoint := _load_newest(run, like, first_validation):
            state, selection = checkpoint
        else:
            _clear_best(run, first_validation)
            state, selection = first_state(program, knobs), Selection()
            if run.task.starts_at_prior(run.config.train):
                head = state.variables["params"][HEAD]
                head["bias"] = run.task.initial_bias(truth, len(head["bias"]))
            if pretrained:
                variables = with_weights(pretrained, state.variables)
                state = state._replace(variables=variables, average=state.average and variables)
        return {"leaves": jax.tree.leaves(state), "selection": selection.model_dump()}

    shared = on_first(load_or_init)
    return jax.tree.unflatten(jax.tree.structure(like), shared["leaves"]), Selection(
        **shared["selection"]
    )


def _load_newest(run: Run, like: State, interval: int) -> tuple[State, Selection] | None:
    """Load the newest intact checkpoint. Later steps will be trained again, identically."""
    faults: list[EcgjaxError] = []
    without_best: list[tuple[State, Selection]] = []
    for step in reversed(run.latest.steps()):
        try:
            without_best.append((run.latest.load(step, like), run.selection(step)))
            if best_step := without_best[-1][1].best_step:
                run.best.load(best_step, like.variables)
        except EcgjaxError as error:
            faults.append(error)
        else:
            return _resume_from(run, *without_best[-1], faults, f"going back to step {step}")
    if not without_best:
        if faults:
            raise faults[0]
        return None
    # A checkpoint of the best step has the best weights. Validating it again restores them.
    exact = [pair for pair in without_best if pair[1].best_step == int(pair[0].step)]
    state, old = (exact or without_best)[0]
    step = int(state.step)
    validated = step - interval if old.validated == step else old.validated
    remedy = f"making it again from step {step}" if exact else f"choosing anew from step {step} on"
    selection = Selection(validated=validated, plateaus=old.plateaus)
    return _resume_from(run, state, selection, faults, remedy)


def _resume_from(
    run: Run, state: State, selection: Selection, faults: list[EcgjaxError], remedy: str
) -> tuple[State, Selection]:
    step = int(state.step)
    warn(*dict.fromkeys(f"{str(fault).rpartition(';')[0]}; {remedy}" for fault in faults))
    run.latest.keep_only([saved for saved in run.latest.steps() if saved <= step])
    run.best.keep_only([saved for saved in run.best.steps() if saved <= selection.best_step])
    say(f"{run.folder} is already finished" if selection.finished else f"resuming at step {step}")
    return state, selection


def _clear_best(run: Run, first_validation: int) -> None:
    """Delete a best checkpoint orphaned by a kill during the first save. Refuse a later one."""
    if any(step > first_validation for step in run.best.steps()):
        raise EcgjaxError(
            f"{run.latest.folder}: holds no checkpoint to resume from; the run can still be "
            "evaluated, or train into a new folder"
        )
    run.best.keep_only(())
