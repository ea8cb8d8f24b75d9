"""An estimator as a file that runs without jaxmhe: a C header, or programs that JAX alone can load."""
