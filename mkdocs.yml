site_name: pyomo_stackelberg
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { returns_multiple_items: false }
            filters: ["!^_", "^__call__$", "^__float__$"]
            heading_level: 3
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - feedback.md
  - verification.md
  - modelling.md
  - algebraic.md
  - flowsheets.md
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
