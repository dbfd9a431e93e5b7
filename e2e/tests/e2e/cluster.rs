//! What the other tests take for granted about the cluster. Were it untrue, they would pass for no reason.

use pcache_e2e::{Namespace, Toolbox};

#[test]
fn a_test_namespace_refuses_a_pod_that_is_not_restricted() {
    let namespace = Namespace::new("restricted");
    let refusal = namespace.try_kubectl(&["run", "root", "--image=none", "--dry-run=server"]).unwrap_err();
    assert!(refusal.contains("violates PodSecurity \"restricted"), "{refusal}");
}

#[test]
fn a_crash_is_a_sigkill_and_the_volume_survives_it() {
    let namespace = Namespace::new("crash");
    namespace.create_claim("data", "300Mi");
    let toolbox = Toolbox::mount(&namespace, "data");
    toolbox.sh("echo kept > /volume/file");
    let pod = toolbox.sh("hostname").trim().to_owned();

    namespace.crash(&pod);

    let pod = namespace.get(&format!("pod/{pod}"));
    assert_eq!(pod["status"]["containerStatuses"][0]["lastState"]["terminated"]["exitCode"], 128 + 9);
    assert_eq!(toolbox.sh("cat /volume/file"), "kept\n");
}
