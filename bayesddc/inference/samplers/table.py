"""The samplers that a user can name. A new one is a module, and a line in ``SAMPLERS``."""

from bayesddc.errors import InputError, suggestion
from bayesddc.inference.samplers.density import Compiler
from bayesddc.inference.samplers.nuts import CompiledNuts
from bayesddc.inference.samplers.plain import PlainNuts
from bayesddc.inference.samplers.target import NamedSampler

SAMPLERS: dict[str, NamedSampler] = {
    "nuts": CompiledNuts(),
    "pymc": PlainNuts(),
}


def sampler_named(name: str) -> NamedSampler:
    """Look a sampler up, or refuse its name with a list of the right ones."""
    if not isinstance(name, str) or name not in SAMPLERS:
        raise InputError(f"Unknown sampler '{name}'. {suggestion(str(name), SAMPLERS)}")
    return SAMPLERS[name]


def compiler_for(name: str, shared: bool = True) -> Compiler:
    """A compiler of the densities that the named sampler takes."""
    return Compiler(fast=sampler_named(name).fast_density, shared=shared)
