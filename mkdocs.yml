site_name: jaxmhe
site_description: Moving-horizon estimation for ARMAX, linear and nonlinear processes with Student-t noise, in JAX
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: /hooks/
watch: [README.md, jaxmhe]

nav:
  - Home: index.md
  - Estimating:
      - guide.md
      - state-space.md
      - nonlinear.md
      - choosing.md
      - identification.md
      - fitting.md
      - training.md
      - learning.md
      - studies.md
      - cleaning.md
  - Worked examples:
      - own-estimator.md
      - feedback.md
      - plant-test.md
      - dirty-log.md
      - two-heaters.md
      - reactor.md
      - uwb.md
      - deployment.md
  - Reference:
      - api.md
      - command-line.md
      - data-files.md
      - time-stamps.md
      - formats.md
      - terms.md
      - error-bars.md
      - jax.md
      - subclassing.md
      - other-libraries.md
  - Background:
      - paper.md
      - state-space-method.md
      - performance.md
      - architecture.md

validation:  # --strict fails on a warning
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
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

hooks:
  - docs/hooks/pages.py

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
