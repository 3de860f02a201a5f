import Fieldpass
import Foundation
import Observation

struct Reading: Codable {
  let meter: String
  let kilopascals: Double
}

/// What the screens show, and what their buttons do.
@MainActor @Observable
final class MetersModel {
  private(set) var status: Status?
  private(set) var queue: [QueueEntry] = []
  private(set) var correctable: [CaptureDetail] = []
  /// Readings that were sent back or discarded.
  private(set) var notes: [ReviewedCapture] = []
  private(set) var activity: String?
  private(set) var isBusy = false
  var linkToConfirm: EnrollmentLink?
  var problem: String?

  let agent: FieldpassAgent

  init(agent: FieldpassAgent) {
    self.agent = agent
  }

  func followStatus() async {
    for await status in agent.statuses {
      queue = (try? await agent.queue(limit: 20)) ?? []
      // Both calls fail unless an operator is working, which also hides the values.
      let recent = (try? await agent.recent(limit: 10)) ?? []
      let reviews = (try? await agent.reviews()) ?? []
      correctable = recent.filter(\.canAmend)
      notes = reviews.filter { $0.needsAction || $0.review.state == .discarded }
      self.status = status
    }
  }

  func followProgress() async {
    for await step in agent.progress {
      switch step {
      case .syncing: activity = "Sending"
      case .uploading(let sent, let total): activity = "Sending a photo: \(sent * 100 / max(total, 1))%"
      case .retrying(_, let text) where step.outageCode != nil: activity = text
      case .retrying: activity = "No link to the hub. Your work is safe on this phone."
      case .synced: activity = nil
      }
    }
  }

  func pasted(_ text: String) {
    linkToConfirm = EnrollmentLink(text)
    if linkToConfirm == nil { problem = "That is not an enrolment link. Ask your Plant Head for one." }
  }

  func opened(_ url: URL) async {
    await showingProblems {
      if case .needsConfirmation(let link) = try await agent.open(url) { linkToConfirm = link }
    }
  }

  /// Returns whether the reading is safely queued, and so whether the form may be cleared.
  func save(meter: String, pressure: String, photo: Data?) async -> Bool {
    guard let kilopascals = number(pressure), !meter.isEmpty else {
      problem = "Give the meter, and the pressure as a number."
      return false
    }
    let photos = photo.map { [CaptureAttachment.data($0, name: "meter.jpg", mediaType: "image/jpeg")] } ?? []
    return await perform { agent in
      try await agent.capture("reading", Reading(meter: meter, kilopascals: kilopascals), attachments: photos)
    }
  }

  /// Returns whether the correction is safely queued.
  func amend(_ id: String, pressure: String, reason: String) async -> Bool {
    guard let kilopascals = number(pressure), !reason.allSatisfy(\.isWhitespace) else {
      problem = "Give the pressure as a number, and a reason."
      return false
    }
    return await perform { agent in
      // docs: begin amend
      let meter = try await agent.show(id).decode(Reading.self).meter
      try await agent.amend(id, Reading(meter: meter, kilopascals: kilopascals), reason: reason)
      // docs: end
    }
  }

  func withdraw(_ id: String, reason: String) async -> Bool {
    guard !reason.allSatisfy(\.isWhitespace) else {
      problem = "Give a reason."
      return false
    }
    return await perform { try await $0.withdraw(id, reason: reason) }
  }

  /// `perform`, for a button.
  func start(_ action: @escaping @MainActor (FieldpassAgent) async throws -> Void) {
    Task { await perform(action) }
  }

  /// One action at a time, since a gloved thumb taps twice. Returns whether it was done.
  @discardableResult
  func perform(_ action: @MainActor (FieldpassAgent) async throws -> Void) async -> Bool {
    guard !isBusy else { return false }
    isBusy = true
    defer { isBusy = false }
    return await showingProblems { try await action(agent) }
  }

  /// Apart from `perform`, so that a slow link never holds up the next reading.
  func sendNow() async {
    await showingProblems { try await agent.sync() }
  }

  /// The decimal pad has a comma in many regions.
  private func number(_ typed: String) -> Double? {
    Double(typed.replacingOccurrences(of: ",", with: "."))
  }

  @discardableResult
  private func showingProblems(_ work: @MainActor () async throws -> Void) async -> Bool {
    do {
      try await work()
      return true
    } catch {
      if let error = error as? FieldpassError, error.kind != .cancelled { problem = error.localizedDescription }
      if error is DecodingError { problem = "That capture is not a meter reading." }
      return false
    }
  }
}
