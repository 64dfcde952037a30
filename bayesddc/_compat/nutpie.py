"""nutpie's internals.

- ``compiled_pyfunc.from_pyfunc`` samples a Python function, where the public route would compile
  a PyMC model anew.
- ``return_raw_trace`` and ``get_arrow_trace`` give a chain's statistics without building ArviZ
  data, which takes longer than a small model's chain.
"""

from collections.abc import Callable, Sequence
from threading import Event
from typing import Any

import numpy as np

from bayesddc._compat.failures import attempting
from bayesddc.errors import ConvergenceError


def sample_chain(
    log_density: Callable[[np.ndarray], tuple[float, np.ndarray]],
    size: int,
    first_point: Callable[[int], np.ndarray],
    on_draw: Callable[[np.ndarray], None],
    statistics: Sequence[str],
    stop: Event,
    **options: Any,
) -> dict[str, np.ndarray]:
    """Run one chain of NUTS, until it ends or ``stop`` is set.

    ``first_point`` takes a seed, and ``on_draw`` is called with every point, during tuning too.
    The options are those of ``nutpie.sample``. Returns the named statistics of every draw, with
    those of tuning first, or nothing if no draw was made.
    """

    def expand(z: np.ndarray) -> dict[str, np.ndarray]:
        on_draw(z)
        return {"z": z}

    with attempting("nutpie"):
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        model = from_pyfunc(
            size,
            lambda: log_density,
            lambda *_: expand,
            [np.dtype(float)],
            [(size,)],
            ["z"],
            make_initial_point_fn=first_point,
        )
        try:
            sampler = nutpie.sample(
                model,
                chains=1,
                cores=1,
                progress_bar=False,
                blocking=False,
                return_raw_trace=True,
                **options,
            )
            tables = _awaited(sampler, stop).get_arrow_trace()[1]
        except RuntimeError as error:
            reason = str(error).splitlines()[0]
            raise ConvergenceError(f"The sampler could not run: {reason}") from None
        if not sum(table.num_rows for table in tables):
            return {}
        return {name: tables[0].column(name).to_numpy() for name in statistics}


def _awaited(sampler: Any, stop: Event) -> Any:
    """nutpie's trace, once it has finished or been stopped."""
    while not stop.is_set():
        try:
            return sampler.wait(timeout=0.1)
        except TimeoutError:
            continue
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    return sampler.abort()
