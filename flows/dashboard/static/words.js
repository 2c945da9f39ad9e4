// The page's language. Its catalogue is the report's, and is loaded before any other module says a word.
const wanted = (localStorage.getItem("roadcore-language") ?? navigator.language).slice(0, 2).toLowerCase();
const load = async (code) => (await fetch(`api/words/${code}`)).json();
export const { languages } = await load("en");
export const language = Object.hasOwn(languages, wanted) ? wanted : "en";
const { words } = language === "en" ? { words: {} } : await load(language);
document.documentElement.lang = language;

// Translate a message, and put the values in the places of {0}, {1} and so on.
export const _ = (message, ...values) =>
  (Object.hasOwn(words, message) ? words[message] : message).replace(/\{(\d)\}/g, (_field, index) => values[index]);

export function speak(code) {
  localStorage.setItem("roadcore-language", code);
  location.reload();
}
