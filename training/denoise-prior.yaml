# The first stage of denoise.yaml: its network alone, on grey images.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.LearnedDenoise
      init_args: {iterations: 1}
    loss: psnr
    optimizer: muon
    learning_rate: 0.003
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.GaussianNoise
      init_args: {sigma: [0.01, 0.2], clip: 0.1, tell: true}
    crop: 64
    batch_size: 16
    scales: [1.0, 0.7, 0.5, 0.35, 0.25]
    shuffle_colours: true
    validation: 0.07
    grey: 1.0
    contrast: 1.8
trainer:
  max_epochs: 22
  limit_train_batches: 500
  precision: bf16-mixed
  gradient_clip_val: 1.0
