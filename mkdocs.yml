# scripts/site builds this. Nothing in the site comes from a network.
site_name: pmor
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]
hooks: [scripts/site_formulas.py]

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - index.md
  - Getting started: [install.md, tutorial.md]
  - Guides:
      - guides/structure.md
      - guides/parts.md
      - guides/python.md
      - guides/thermal-fmu.md
      - guides/netlist.md
      - guides/parameters.md
      - guides/cluster.md
      - guides/troubleshooting.md
  - Reference:
      - commands.md
      - python.md
      - api.md
      - problem-files.md
      - jobs.md
      - formats.md
      - tables.md
      - constraints.md
      - netlists.md
      - output.md
      - results.md
      - coupling.md
      - simulators.md
      - large-models.md
      - glossary.md
  - Background: [methods.md, benchmarks.md, architecture.md]
