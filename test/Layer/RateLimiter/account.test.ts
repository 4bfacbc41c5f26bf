import { expect, it } from "vitest"
import { Account } from "../../../src/Layer/RateLimiter/account.ts"

const TAKEN_AT = 1

const opened = () => {
  const sent: Array<[ReadonlyArray<number>, number]> = []
  const answers: Array<(at: number) => void> = []
  const account = new Account(
    (changes, at, spentAt) => {
      sent.push([changes, at])
      if (spentAt !== undefined) answers.push(spentAt)
    },
    TAKEN_AT,
    undefined
  )
  return { account, answers, sent }
}

it("gives back an overrun only once the store has said when it was spent, and the rest at once", () => {
  const { account, answers, sent } = opened()
  for (const changes of [
    [5, -1],
    [-2, 0],
    [-7, -1],
    [0, 0]
  ])
    account.change(changes)
  expect(sent.splice(0)).toEqual([
    [[5, -1], TAKEN_AT],
    [[-4, -1], TAKEN_AT]
  ])
  answers[0]!(20)
  expect(sent).toEqual([[[-5, 0], 20]])
})

it("gives back the latest overrun first, and keeps a hundred", () => {
  const { account, answers, sent } = opened()
  for (let at = 10; at < 113; at++) {
    account.change([1])
    answers.pop()!(at)
  }
  sent.length = 0
  account.change([-103])
  expect(sent).toEqual([...Array.from({ length: 100 }, (_, index) => [[-1], 112 - index]), [[-3], TAKEN_AT]])
})
