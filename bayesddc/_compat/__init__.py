"""Every use of a dependency's internals, with a module for each dependency."""
