// The fields that every model of text has.

import { slider, textBox, toggle } from "./fields.js";
import { isAdder, takesQuestions } from "./models.js";

export function promptFields(model, { length, usual, hint }) {
  const room = Math.min(Math.ceil(model.max_model_len / 2), 1024);
  const steady = isAdder(model) || model.latent || model.diffusion;
  return {
    prompt: isAdder(model)
      ? textBox("Sum", { rows: 1, hint: "Two numbers of up to three digits." })
      : textBox("Prompt", { rows: 4, hint }),
    // These two read a bare question just as they would a chat.
    chat:
      model.chat &&
      !isAdder(model) &&
      !takesQuestions(model) &&
      toggle("Send as a chat message", true),
    length: slider(length, { min: 1, max: room, value: Math.min(usual, room) }),
    temperature: slider("Temperature", { min: 0, max: 2, step: 0.1, value: steady ? 0 : 0.7 }),
  };
}

export const messages = (content) => [{ role: "user", content }];
