# A 7×7 Gaussian of unknown width. Starts from the blur3 model.
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.learned.ResidualCNN
    loss: psnr
    optimizer: muon
    learning_rate: 0.003
    initial: blur3
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    folders: [data/train_gb82, data/train_clic]
    corruption:
      class_path: torchrestore.train.corruptions.GaussianBlur
      init_args: {size: 7, sigma: [1.1, 3.0]}
    crop: 64
    batch_size: 8
    scales: [0.7, 0.5, 0.35, 0.25]
    shuffle_colours: true
    validation: 0.07
    grey: 0.1
trainer:
  max_epochs: 8
  limit_train_batches: 500
  precision: bf16-mixed
  gradient_clip_val: 1.0
