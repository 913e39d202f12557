site_name: pyomo_stackelberg
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - modelling.md
  - algebraic.md
  - flowsheets.md
  - feedback.md
  - method.md
  - search.md
  - proof.md
  - cells.md
  - options.md
  - troubleshooting.md
  - workflows.md
  - transcription.md
  - command-line.md
  - ipopt.md
  - gallery.md
  - benchmarks.md
  - api.md
  - file-format.md
  - architecture.md
