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

# A page that is not listed here goes under "More".
nav:
  - Start: index.md
  - Tutorials:
      - tutorial.md
      - series-tutorial.md
      - genes.md
      - studies.md
      - no-match.md
  - How to:
      - inputs.md
      - review.md
      - outputs.md
      - exports.md
      - planes.md
      - sections.md
      - stacks.md
      - batch.md
      - arbors.md
      - brains.md
      - training.md
      - commands.md
      - devices.md
      - troubleshooting.md
      - CHANGELOG.md
  - Method and figures:
      - method.md
      - method-details.md
      - benchmarks.md
      - data.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/formats.md
      - reference/results.md
      - reference/algorithms.md
      - reference/training.md
  - The code:
      - development.md
