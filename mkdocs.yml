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
  - A series:
      - tutorials/regimes.md
      - tutorials/tagging.md
      - models.md
      - training.md
      - regimes.md
      - durations.md
      - sklearn.md
      - hmmlearn.md
  - Comparing methods:
      - tutorials/digits.md
      - tutorials/sweep.md
      - data.md
      - features.md
      - discriminative.md
      - comparing.md
      - continuous.md
      - templates.md
      - papers.md
  - A network:
      - tutorials/mmi_loss.md
      - tutorials/layer.md
      - mmi_loss.md
      - hybrid.md
      - gpu.md
      - kaldi.md
  - Aligning:
      - tutorials/alignment.md
      - alignment.md
      - mfa.md
  - Reference:  # scripts/manual.py adds the API.
      - reference.md
      - commands.md
      - glossary.md
      - accuracy.md
      - performance.md
      - limits.md
      - extending.md
      - architecture.md
