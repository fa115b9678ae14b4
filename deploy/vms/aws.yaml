# GPU machines on AWS, for `ray up`. Replace each CHANGE-ME first. See README.md.
cluster_name: gradnet
auth_mode: token
max_workers: 4
idle_timeout_minutes: 10

provider:
  type: aws
  region: eu-west-2
  use_internal_ips: true
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: registry.example.com/gradnet-platform:0.1.0
  container_name: gradnet
  pull_before_run: true
  run_options:
    - --user=1000:1000
    - --ulimit=nofile=65536:65536
    - --security-opt=no-new-privileges
  head_run_options:
    - --env=MLFLOW_TRACKING_URI=http://CHANGE-ME:5000
  # Ray only selects NVIDIA's runtime, which gives this image no card unless one is asked for.
  worker_run_options:
    - --gpus=all

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      <<: &machine
        # An Ubuntu image with Docker, NVIDIA's driver and its container toolkit.
        ImageId: ami-CHANGE-ME
        # Without a group of your own, Ray would make one that opens SSH to the world.
        SubnetIds: [subnet-CHANGE-ME]
        SecurityGroupIds: [sg-CHANGE-ME]
        MetadataOptions: {HttpTokens: required}
        BlockDeviceMappings:
          - DeviceName: /dev/sda1
            Ebs: {VolumeSize: 200, Encrypted: true}
  gpu:
    min_workers: 0
    max_workers: 4
    resources: {CPU: 8, GPU: 1}
    node_config:
      InstanceType: g6.2xlarge
      <<: *machine

file_mounts: {}
cluster_synced_files: []
initialization_commands: []

# The image has everything. Ray's defaults would install a nightly build.
setup_commands: []
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --dashboard-host=127.0.0.1 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379
