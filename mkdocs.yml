site_name: NeuroReg
site_description: Say which cell is which between a living mouse and its fixed brain.
strict: true
use_directory_urls: false
validation:
  links: { anchors: warn, absolute_links: warn, unrecognized_links: warn }
hooks: [scripts/manual.py]
theme:
  name: readthedocs
  navigation_depth: 3
  highlightjs: false
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # The signature above each entry has the types.
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            inherited_members: true
            show_if_no_docstring: true
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            separate_signature: true
            show_signature_annotations: true

# A page that is not listed here goes under "More".
nav:
  - Start: index.md
  - Tutorials:
      - tutorial.md
      - no-match.md
  - How to:
      - review.md
      - cells.md
      - stacks.md
      - batch.md
      - studies.md
      - papers.md
      - arbors.md
      - arbors-in-napari.md
      - brains.md
      - training.md
      - commands.md
      - devices.md
      - troubleshooting.md
  - Reference:
      - inputs.md
      - cell-files.md
      - outputs.md
      - reference/commands.md
      - reference/python.md
  - How it works:
      - method.md
      - matcher.md
      - simulator.md
      - benchmarks.md
      - data.md
  - The code:
      - architecture.md
      - development.md
