# The API reference, from the docstrings. `mkdocs build` writes it to site/, and any warning fails the build.
site_name: bayesgp
docs_dir: docs/reference
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - results.md
  - checks.md
  - extras.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^tree_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
