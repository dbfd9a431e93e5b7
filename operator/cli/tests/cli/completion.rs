//! `pcache completion`, as bash uses it.

use std::process::Command;

#[test]
fn bash_completes_direct_and_cluster_commands() {
    let script = r#"source <("$0" completion bash)
        offer() { COMP_WORDS=(pcache "$@"); COMP_CWORD=$#; _pcache pcache "${!#}" ""; echo "${COMPREPLY[*]}"; }
        offer check-; offer sw; offer status --kubec"#;
    let output = Command::new("bash").args(["-c", script, env!("CARGO_BIN_EXE_pcache")]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "check-aof check-rdb\nswitchover\n--kubeconfig\n");
}
