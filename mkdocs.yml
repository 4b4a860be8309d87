site_name: redcap-async
site_description: An async Python client for REDCap and OpenClinica 4
strict: true

theme:
  name: material
  font: false  # the site asks no other host for anything
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]

extra_css: [site.css]

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Home: index.md
  - getting-started.md
  - recipes.md
  - from-pycap.md
  - Manual:
      - exporting.md
      - importing.md
      - reading-files.md
      - deleting.md
      - syncing.md
      - attachments.md
      - many-projects.md
      - backups.md
      - services.md
      - command-line.md
      - locking-and-modules.md
      - openclinica.md
      - sandbox.md
      - failures.md
  - Reference:
      - methods.md
      - reference/redcap.md
      - reference/functions.md
      - reference/arguments.md
      - reference/results.md
      - reference/errors.md
      - reference/openclinica.md
      - reference/testing.md
  - About:
      - how-it-works.md
      - stored-files.md
      - performance.md
      - architecture.md

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.quotes:
      callouts: true  # "> [!WARNING]", which a repository's web page shows too
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search:
      separator: '[\s\-,:=()\[\]"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
