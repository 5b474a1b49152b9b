# The API reference: `mkdocs build --strict` writes it to site/.
site_name: prisma_jax
docs_dir: docs/reference
theme: readthedocs
nav:
  - index.md
  - terms.md
  - prox.md
  - extras.md
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/reference/tidy.py]
            force_inspection: true # a class is made a dataclass only as it is defined
            filters: public
            merge_init_into_class: true
            show_root_heading: true
            show_bases: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
