# An example that has NOT been run. docs/ray.md says how it is meant to be used.
# It needs the KubeRay operator, an image with adjoint-bridges[cuda] installed, a ReadWriteMany
# claim named `runs`, and a token:
#   kubectl create secret generic ray-token --from-file=auth_token=TOKEN_FILE
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: bridges
spec:
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"  # The head drives and evaluates, and takes no generator.
    template:
      spec:
        containers:
          - name: head
            image: YOUR_IMAGE
            env: &environment
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom: {secretKeyRef: {name: ray-token, key: auth_token}}
            resources:
              limits: {cpu: 8, memory: 32Gi}
            volumeMounts: &mounts
              - {name: runs, mountPath: /runs}
        volumes: &volumes
          - name: runs
            persistentVolumeClaim: {claimName: runs}
  workerGroupSpecs:
    - groupName: gpus
      replicas: 2  # A run uses the nodes that are there: it does not ask an autoscaler for more.
      minReplicas: 2
      maxReplicas: 2
      rayStartParams: {}
      template:
        spec:
          containers:
            - name: worker
              image: YOUR_IMAGE
              env: *environment
              resources:
                limits: {cpu: 16, memory: 64Gi, nvidia.com/gpu: 4}
              volumeMounts: *mounts
          volumes: *volumes
