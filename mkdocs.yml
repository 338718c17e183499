site_name: jaxglob
site_description: Global optimisation for JAX
use_directory_urls: false
exclude_docs: |
  theme/*.py
  __pycache__/
validation:
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # The site loads nothing from another host.
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight, toc.follow]
  palette:
    primary: blue grey
    accent: teal
extra_css: [theme/style.css]
hooks: [docs/theme/pages.py]

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As GitHub names its anchors.
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [docs/theme/docstrings.py]
            filters: ["!^_"]
            group_by_category: false
            line_length: 90
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

# A page that is missing here is listed under "More".
nav:
  - Start:
      - index.md
      - tutorial.md
      - period.md
      - sureness.md
      - troubleshooting.md
      - choosing.md
      - from-scipy.md
      - examples.md
      - limits.md
  - Guides:
      - fitting.md
      - likelihoods.md
      - proof.md
      - structures.md
      - variables.md
      - calling.md
      - constraints.md
      - black-boxes.md
      - long-runs.md
      - derivatives.md
      - scaling.md
      - with-diffrax.md
      - with-equinox.md
      - with-numpyro.md
      - cli.md
      - problems.md
      - analysis.md
  - Methods:
      - methods/auto.md
      - methods/fits.md
      - methods/multistart.md
      - methods/populations.md
      - methods/vns.md
      - methods/hics.md
      - methods/annealing.md
  - Results:
      - results/real.md
      - results/startup.md
      - results/structures.md
      - results/peers.md
      - results/unseen.md
      - results/fits.md
      - results/proofs.md
      - results/constrained.md
      - results/solvers.md
      - results/scaling.md
      - results/gpu.md
      - results/vns.md
      - results/hics.md
      - results/annealing.md
  - Reference:
      - api.md
      - reference/jaxglob.md
      - reference/suites.md
      - reference/analysis.md
      - references.md
      - changelog.md
  - Contributing:
      - contributing.md
      - architecture.md
