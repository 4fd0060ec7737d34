site_name: dpalm_jax
site_description: A differentiable convex optimisation layer in pure JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - How it works: how-it-works.md
  - Use:
      - Modelling: modelling.md
      - Functions and sets: prox.md
      - Choosing a solver: solvers.md
      - Statuses: statuses.md
      - Derivatives: derivatives.md
      - Layers: layers.md
      - Control loops: control.md
      - Nonlinear programs: nonlinear.md
      - CVXPY models: cvxpy.md
      - Training through an LP: losses.md
      - Imaging and complex data: imaging.md
      - Limits: limits.md
      - Coming from another layer: migrating.md
  - Measurements:
      - Speed: speed.md
      - Robustness: robustness.md
      - Scale: scale.md
      - The paper's experiment: paper.md
  - Reference:
      - API: api.md
      - Structure of the code: structure.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_[^_]", "!^__(?!call__)"]
