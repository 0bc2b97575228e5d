site_name: fe-harvest
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/source_links.py]
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - index.md
  - Learn: [install.md, tutorial.md, reading.md, fitting.md, rules.md, games.md, gallery.md]
  - Look up: [case-files.md, input-files.md, command.md, python-api.md, api.md, clusters.md]
  - Background: [methods.md, methods-age.md, validation.md, performance.md, architecture.md]
