# Zensical's settings. Build with `python docs/hooks/build.py`, which prepares the pages first.
site_name: jaxmhe
site_description: Moving-horizon estimation for ARMAX, linear and nonlinear processes with Student-t noise, in JAX
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: /hooks/

nav:
  - Home: index.md
  - Basics:
      - guide.md
      - state-space.md
      - nonlinear.md
      - choosing.md
      - terms.md
  - Worked examples:
      - own-estimator.md
      - learning.md
      - reactor.md
      - plant-test.md
      - dirty-log.md
      - deployment.md
  - More examples:
      - feedback.md
      - two-heaters.md
      - uwb.md
  - The library:
      - api.md
      - fitting.md
      - identification.md
      - training.md
      - studies.md
      - error-bars.md
      - jax.md
      - subclassing.md
      - other-libraries.md
  - The command and its files:
      - command-line.md
      - data-files.md
      - time-stamps.md
      - formats.md
  - Methods:
      - paper.md
      - state-space-method.md
      - cleaning.md
  - The project:
      - performance.md
      - architecture.md

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false  # web fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
extra:
  generator: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/classes.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 88
