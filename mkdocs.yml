site_name: hmmtorch
site_description: Hidden Markov models as PyTorch modules
site_dir: build/site
use_directory_urls: false  # So that the pages also open from the disk.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

extra_css: [site.css]
hooks: [scripts/manual.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual.py:Docstrings]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/digits.md
      - tutorials/sweep.md
      - tutorials/alignment.md
      - tutorials/regimes.md
      - tutorials/tagging.md
      - tutorials/layer.md
      - tutorials/mmi_loss.md
  - How-to:
      - Any sequences:
          - models.md
          - training.md
          - discriminative.md
          - regimes.md
          - durations.md
          - sklearn.md
          - hmmlearn.md
          - gpu.md
          - extending.md
      - Speech:
          - data.md
          - features.md
          - comparing.md
          - sweeps.md
          - continuous.md
          - large_vocabulary.md
          - alignment.md
          - hybrid.md
          - mmi_loss.md
          - pretrained.md
          - templates.md
  - Explanations:
      - glossary.md
      - accuracy.md
      - performance.md
      - methods.md
      - papers.md
      - architecture.md
  - Reference:  # scripts/manual.py adds the API.
      - reference.md
      - commands.md
      - limits.md
