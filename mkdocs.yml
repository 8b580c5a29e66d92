site_name: torchsa
site_description: Variance-based global sensitivity analysis in PyTorch
strict: true
use_directory_urls: false  # so that the pages also open from the disk
hooks: [tools/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, examples, torchsa]

theme:
  name: material
  font: false  # the site loads nothing from the network
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/api_defaults.py]
            filters: public  # the names in __all__
            heading_level: 2
            inherited_members: true
            line_length: 88
            merge_init_into_class: true
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            summary: {classes: true, functions: true}

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - concepts.md
      - which-method.md
      - problems.md
      - results.md
  - Methods:
      - indices.md
      - dependence.md
      - estimators.md
      - fourier.md
      - screening.md
      - given-data.md
      - costly-models.md
      - measures.md
      - decisions.md
  - In practice:
      - models.md
      - outputs.md
      - fields.md
      - networks.md
      - ensembles.md
      - simulators.md
      - stochastic.md
      - devices.md
      - long-studies.md
      - plots.md
      - command-line.md
      - from-salib.md
  - Look-up:
      - reference.md
      - api.md
      - files.md
      - formats.md
      - bibliography.md
  - Evidence:
      - performance.md
      - accuracy.md
      - papers.md
  - Development:
      - architecture.md
      - contributing.md
