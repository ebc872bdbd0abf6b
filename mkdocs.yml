site_name: torchvip
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site also opens from disk
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/site_hooks.py
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py:FencedExamples]
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: public
            group_by_category: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: false
            show_root_toc_entry: false
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Variational inequalities:
      - solving.md
      - failures.md
      - sets.md
      - methods.md
      - tutorial.md
      - gradients.md
      - examples.md
      - pyomo.md
      - scaling.md
  - Pictures:
      - deblurring.md
      - photons.md
      - files.md
      - restoration.md
  - Reference:
      - reference/solve.md
      - reference/sets.md
      - reference/penalties.md
      - reference/operators.md
      - reference/methods.md
      - reference/problems.md
      - reference/pyomo.md
      - reference/benchmarks.md
      - reference/imaging.md
      - reference/kernels.md
  - Background:
      - benchmarks.md
      - picture-benchmarks.md
      - papers.md
      - training.md
      - code.md
  - Upgrading: CHANGELOG.md
