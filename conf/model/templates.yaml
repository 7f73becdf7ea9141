_target_: hmmtorch.workflows.WordTemplates
n_templates: 12
n_neighbors: 2
steps: symmetric  # Or limited, plain.
squared: true
averaging_iter: 2  # 0 keeps each cluster's medoid recording, without averaging.
class_priors: uniform
