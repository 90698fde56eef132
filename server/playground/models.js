// What the page makes of an entry of /v1/models, beyond its plain fields.

export const isAdder = (model) => model.root === "demo-add";

export const isBuiltIn = (model) => /^demo-(add|(diffusion|solver)(-6x6)?)$/.test(model.root);

/** Most latent models think once, after a question. The others think as they write. */
export const takesQuestions = ({ latent }) =>
  Boolean(latent) && !["ponderlm2", "hybridcot"].includes(latent.method);
