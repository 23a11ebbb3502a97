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
        if checkpoint := _load_newest(run, like):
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


def _load_newest(run: Run, like: State) -> tuple[State, Selection] | None:
    """Load the newest intact checkpoint. Later steps will be trained again, identically."""
    steps, faults = run.latest.steps(), []
    for step in reversed(steps):
        try:
            state, selection = run.latest.load(step, like), run.selection(step)
            if selection.best_step:
                run.best.load(selection.best_step, like.variables)
        except EcgjaxError as error:
            faults.append(error)
            continue
        for fault in faults:
            warn(f"{str(fault).rpartition(';')[0]}; going back to step {step}")
        run.latest.keep_only([saved for saved in steps if saved <= step])
        run.best.keep_only([saved for saved in run.best.steps() if saved <= selection.best_step])
        say(
            f"{run.folder} is already finished"
            if selection.finished
            else f"resuming at step {step}"
        )
        return state, selection
    if faults:
        raise faults[0]
    return None


def _clear_best(run: Run, first_validation: int) -> None:
    """Delete a best checkpoint orphaned by a kill during the first save. Refuse a later one."""
    if any(step > first_validation for step in run.best.steps()):
        raise EcgjaxError(
            f"{run.latest.folder}: holds no checkpoint to resume from; the run can still be "
            "evaluated, or train into a new folder"
        )
    run.best.keep_only(())
