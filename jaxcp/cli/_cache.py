"""Keep compiled programs between runs of the command."""

import os


def enable_compilation_cache() -> None:
    """Use the user's cache folder, unless JAX has been told otherwise or it cannot be written."""
    import jax
    from platformdirs import user_cache_path

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = user_cache_path("jaxcp")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
