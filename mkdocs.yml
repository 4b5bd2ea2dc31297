site_name: dpc
site_description: From a plant's log to a report, a predictive controller and the best PID
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]
hooks: [doctools/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            force_inspection: true
            heading_level: 3
            # The last pattern hides what loops and laws call on each other.
            filters: ["!^_", "^__call__$", "!^(plan|planned_inputs|present_bounds|takes_any_window|optimum_at|problem|options|solving)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start here: index.md
  - Ideas: [ideas.md, glossary.md]
  - The path: [which-test.md, tune.md, going-live.md, firmware.md]
  - More kinds of job: [limits.md, cascade.md, nonlinear.md]
  - Details: [logs.md, model.md, review.md, python.md, options.md, reference.md]
  - Inside: [paper.md, method.md, file-format.md, benchmarks.md, code-map.md]
