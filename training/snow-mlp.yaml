# The thesis's patch perceptron, for comparison with snow.yaml. Its weights are not shipped.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.PatchMLP
    loss: psnr
    optimizer: muon
    learning_rate: 0.006
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.Snow
    crop: 48
    batch_size: 8
    scales: [1.0, 0.7, 0.5, 0.35]
    shuffle_colours: true
    validation: 0.07
    grey: 0.1
trainer:
  max_epochs: 2
  limit_train_batches: 500
  precision: bf16-mixed
  gradient_clip_val: 1.0
