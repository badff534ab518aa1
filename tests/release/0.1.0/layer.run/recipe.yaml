# lightning.pytorch==2.6.6
seed_everything: 0
trainer:
  accelerator: auto
  strategy: auto
  devices: auto
  num_nodes: 1
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args:
      save_dir: layer.run
      name: logs
      prefix: ''
      flush_logs_every_n_steps: 100
  fast_dev_run: false
  max_epochs: 1
  max_steps: -1
  limit_train_batches: 2.0
  overfit_batches: 0.0
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  enable_progress_bar: false
  enable_model_summary: false
  accumulate_grad_batches: 1
  inference_mode: true
  use_distributed_sampler: true
  detect_anomaly: false
  barebones: false
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: layer.run
  enable_autolog_hparams: true
model:
  class_path: torchrestore.train.Restoration
  init_args:
    network:
      class_path: torchrestore.NightDehaze
      init_args:
        weight: 0.005
        method: gentle
        strength: 0.8
        min_transmission: 0.4
        brighten: 0.5
        learnable: true
    loss: l2
    learning_rate: 0.001
    optimizer: adam
    only: ''
data:
  class_path: torchrestore.train.CleanImages
  init_args:
    corruption:
      class_path: torchrestore.train.corruptions.GaussianBlur
      init_args:
        size: 3
        sigma:
        - 0.7
        - 2.0
    folders: '[''pictures'']'
    grey: 0.0
    shuffle_colours: false
    contrast: 1.0
    crop: 16
    batch_size: 2
    validation: 0.1
    scales:
    - 1.0
    rotate: true
    align: 1
    workers: 0
    seed: 0
