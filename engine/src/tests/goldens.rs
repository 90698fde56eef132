//! The answers of each family's reference code, on every instruction set.

use serde::de::DeserializeOwned;
use serde_json::json;

use super::*;

fn field<T: DeserializeOwned>(object: &Value, key: &str) -> Option<T> {
    object.get(key).map(|value| T::deserialize(value).unwrap())
}

fn check(name: &str) {
    let expected: Value =
        gyre_models::SourceFile::on_disk(golden(name).join("expected.json")).read_json().unwrap();
    let tolerance: f32 = field(&expected, "tolerance").unwrap();
    for isa in Isa::available() {
        let mut rig = Rig::new(&golden(name), &Options { isa: Some(isa), ..options(Dtype::F32) });
        for case in expected["cases"].as_array().unwrap() {
            let asked = &case["request"];
            let expect = &case["expect"];
            let label = format!("{} on {isa}", case["name"]);
            let prompt: Vec<u32> = field(asked, "prompt").unwrap();
            let forced: Vec<u32> = field(asked, "completion").unwrap_or_default();
            let request = request(
                &prompt,
                field(asked, "max_tokens").unwrap_or(forced.len()),
                field(asked, "depth").unwrap_or(json!({})),
            );
            let answer = rig.run(Request {
                prompt_logprobs: asked["echo"] == true,
                diffusion: field(asked, "diffusion").unwrap_or_default(),
                latent: field(asked, "latent").unwrap_or_default(),
                forced: forced.clone(),
                ..request
            });

            assert_eq!(
                answer.ids(),
                field::<Vec<u32>>(expect, "token_ids").unwrap_or(forced),
                "{label}"
            );
            if let Some(loops) = field::<Vec<u32>>(expect, "loops") {
                assert_eq!(answer.loops(), loops, "{label}");
            }
            if let Some(steps) = field::<Vec<u32>>(expect, "steps") {
                assert_eq!(answer.steps(), steps, "{label}");
            }
            if let Some(steps) = field(&case["expect_local"], "latent_steps") {
                assert_eq!(answer.finish.compute.latent_steps, Some(steps), "{label}");
            }
            let logprobs: Vec<f32> = field(expect, "token_logprobs")
                .or(field(expect, "prompt_logprobs"))
                .or(field(&case["expect_local"], "guided_token_logprobs"))
                .unwrap();
            assert!(gap(&answer.logprobs(), &logprobs) <= tolerance, "{label}");
        }
    }
}

macro_rules! goldens {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            check(&stringify!($name).replace('_', "-"));
        }
    )*};
}

goldens!(ouro nanbeige melt huginn looped_moe mor_expert mor_token llama qwen2 qwen3 gpt_neox);
goldens!(llada dream a2d_qwen3 mdlm bd3lm sdar);
goldens!(coconut mux colar ponderlm2);
