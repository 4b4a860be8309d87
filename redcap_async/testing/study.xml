<?xml version="1.0" encoding="UTF-8" ?>
<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" xmlns:redcap="https://projectredcap.org" ODMVersion="1.3.1" FileOID="000-00-0000" FileType="Snapshot" CreationDateTime="2026-12-21T06:05:36">
  <Study OID="Project.Sandbox">
    <GlobalVariables>
      <StudyName>Demo study</StudyName>
      <StudyDescription>Demo study</StudyDescription>
      <ProtocolName>Demo study</ProtocolName>
      <redcap:RecordAutonumberingEnabled>1</redcap:RecordAutonumberingEnabled>
      <redcap:CustomRecordLabel />
      <redcap:SecondaryUniqueField />
      <redcap:SchedulingEnabled>0</redcap:SchedulingEnabled>
      <redcap:SurveysEnabled>1</redcap:SurveysEnabled>
      <redcap:RandomizationEnabled>0</redcap:RandomizationEnabled>
      <redcap:DisplayTodayNowButton>1</redcap:DisplayTodayNowButton>
      <redcap:Purpose>0</redcap:Purpose>
      <redcap:PurposeOther />
      <redcap:ProjectNotes />
      <redcap:MissingDataCodes />
      <redcap:RepeatingInstrumentsAndEvents>
        <redcap:RepeatingInstruments>
          <redcap:RepeatingInstrument redcap:UniqueEventName="baseline_arm_1" redcap:RepeatInstrument="medication" />
        </redcap:RepeatingInstruments>
        <redcap:RepeatingEvent redcap:UniqueEventName="extra_visit_arm_1" />
      </redcap:RepeatingInstrumentsAndEvents>
      <redcap:DataAccessGroupsGroup>
        <redcap:DataAccessGroups group_name="North" />
        <redcap:DataAccessGroups group_name="South" />
      </redcap:DataAccessGroupsGroup>
      <redcap:SurveysGroup>
        <redcap:Surveys form_name="enrolment" save_and_return="1" />
      </redcap:SurveysGroup>
      <redcap:SurveysQueueGroup>
        <redcap:SurveysQueue active="1" />
      </redcap:SurveysQueueGroup>
      <redcap:ReportsGroup>
        <redcap:Reports title="Smokers" redcap_reports_fields="study_id,sex,smoker" advanced_logic="[smoker] = &quot;1&quot;" />
      </redcap:ReportsGroup>
    </GlobalVariables>
    <MetaDataVersion OID="Metadata.Sandbox" Name="Design" redcap:RecordIdField="study_id">
      <Protocol>
        <StudyEventRef StudyEventOID="Event.baseline_arm_1" Mandatory="No" />
        <StudyEventRef StudyEventOID="Event.month_6_arm_1" Mandatory="No" />
        <StudyEventRef StudyEventOID="Event.extra_visit_arm_1" Mandatory="No" />
      </Protocol>
      <StudyEventDef OID="Event.baseline_arm_1" Name="baseline_arm_1" Type="Common" Repeating="No" redcap:EventName="Baseline" redcap:ArmNum="1" redcap:DayOffset="0" redcap:OffsetMin="0" redcap:OffsetMax="0" redcap:UniqueEventName="baseline_arm_1" redcap:ArmName="Arm 1">
        <FormRef FormOID="Form.enrolment" Mandatory="No" />
        <FormRef FormOID="Form.vitals" Mandatory="No" />
        <FormRef FormOID="Form.medication" Mandatory="No" />
      </StudyEventDef>
      <StudyEventDef OID="Event.month_6_arm_1" Name="month_6_arm_1" Type="Common" Repeating="No" redcap:EventName="Month 6" redcap:ArmNum="1" redcap:DayOffset="180" redcap:OffsetMin="0" redcap:OffsetMax="0" redcap:UniqueEventName="month_6_arm_1" redcap:ArmName="Arm 1">
        <FormRef FormOID="Form.vitals" Mandatory="No" />
      </StudyEventDef>
      <StudyEventDef OID="Event.extra_visit_arm_1" Name="extra_visit_arm_1" Type="Common" Repeating="Yes" redcap:EventName="Extra visit" redcap:ArmNum="1" redcap:DayOffset="181" redcap:OffsetMin="0" redcap:OffsetMax="0" redcap:UniqueEventName="extra_visit_arm_1" redcap:ArmName="Arm 1">
        <FormRef FormOID="Form.vitals" Mandatory="No" />
      </StudyEventDef>
      <FormDef OID="Form.enrolment" Name="Enrolment" Repeating="No">
        <ItemGroupRef ItemGroupOID="enrolment.items" Mandatory="No" />
      </FormDef>
      <FormDef OID="Form.vitals" Name="Vitals" Repeating="No">
        <ItemGroupRef ItemGroupOID="vitals.items" Mandatory="No" />
      </FormDef>
      <FormDef OID="Form.medication" Name="Medication" Repeating="No">
        <ItemGroupRef ItemGroupOID="medication.items" Mandatory="No" />
      </FormDef>
      <ItemGroupDef OID="enrolment.items" Name="Enrolment" Repeating="No">
        <ItemRef ItemOID="study_id" Mandatory="No" />
        <ItemRef ItemOID="name" Mandatory="No" />
        <ItemRef ItemOID="born" Mandatory="No" />
        <ItemRef ItemOID="sex" Mandatory="No" />
        <ItemRef ItemOID="symptoms___1" Mandatory="No" />
        <ItemRef ItemOID="symptoms___2" Mandatory="No" />
        <ItemRef ItemOID="symptoms____9" Mandatory="No" />
        <ItemRef ItemOID="smoker" Mandatory="No" />
        <ItemRef ItemOID="consent_form" Mandatory="No" />
        <ItemRef ItemOID="enrolment_complete" Mandatory="No" />
      </ItemGroupDef>
      <ItemGroupDef OID="vitals.items" Name="Vitals" Repeating="No">
        <ItemRef ItemOID="seen_at" Mandatory="No" />
        <ItemRef ItemOID="weight" Mandatory="No" />
        <ItemRef ItemOID="pulse" Mandatory="No" />
        <ItemRef ItemOID="pulse_per_second" Mandatory="No" />
        <ItemRef ItemOID="notes" Mandatory="No" />
        <ItemRef ItemOID="vitals_complete" Mandatory="No" />
      </ItemGroupDef>
      <ItemGroupDef OID="medication.items" Name="Medication" Repeating="No">
        <ItemRef ItemOID="drug" Mandatory="No" />
        <ItemRef ItemOID="dose" Mandatory="No" />
        <ItemRef ItemOID="medication_complete" Mandatory="No" />
      </ItemGroupDef>
      <ItemDef OID="study_id" Name="study_id" DataType="text" Length="999" redcap:Variable="study_id" redcap:FieldType="text">
        <Question>
          <TranslatedText>Study ID</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="name" Name="name" DataType="text" Length="999" redcap:Identifier="y" redcap:Variable="name" redcap:FieldType="text">
        <Question>
          <TranslatedText>Name</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="born" Name="born" DataType="text" Length="999" redcap:Identifier="y" redcap:Variable="born" redcap:FieldType="text" redcap:TextValidationType="date_ymd">
        <Question>
          <TranslatedText>Date of birth</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="sex" Name="sex" DataType="text" Length="999" redcap:Variable="sex" redcap:FieldType="radio">
        <Question>
          <TranslatedText>Sex</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="sex.choices" />
      </ItemDef>
      <ItemDef OID="symptoms___1" Name="symptoms___1" DataType="text" Length="999" redcap:Variable="symptoms" redcap:FieldType="checkbox">
        <Question>
          <TranslatedText>Symptoms</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="symptoms___1.choices" />
      </ItemDef>
      <ItemDef OID="symptoms___2" Name="symptoms___2" DataType="text" Length="999" redcap:Variable="symptoms" redcap:FieldType="checkbox">
        <Question>
          <TranslatedText>Symptoms</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="symptoms___2.choices" />
      </ItemDef>
      <ItemDef OID="symptoms____9" Name="symptoms____9" DataType="text" Length="999" redcap:Variable="symptoms" redcap:FieldType="checkbox">
        <Question>
          <TranslatedText>Symptoms</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="symptoms____9.choices" />
      </ItemDef>
      <ItemDef OID="smoker" Name="smoker" DataType="text" Length="999" redcap:Variable="smoker" redcap:FieldType="yesno">
        <Question>
          <TranslatedText>Smoker</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="smoker.choices" />
      </ItemDef>
      <ItemDef OID="consent_form" Name="consent_form" DataType="text" Length="999" redcap:Variable="consent_form" redcap:FieldType="file">
        <Question>
          <TranslatedText>Signed consent</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="enrolment_complete" Name="enrolment_complete" DataType="text" Length="999" redcap:Variable="enrolment_complete" redcap:FieldType="select">
        <Question>
          <TranslatedText>Complete?</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="enrolment_complete.choices" />
      </ItemDef>
      <ItemDef OID="seen_at" Name="seen_at" DataType="text" Length="999" redcap:Variable="seen_at" redcap:FieldType="text" redcap:TextValidationType="datetime_ymd">
        <Question>
          <TranslatedText>Seen at</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="weight" Name="weight" DataType="text" Length="999" redcap:Variable="weight" redcap:FieldType="text" redcap:TextValidationType="number_1dp">
        <Question>
          <TranslatedText>Weight (kg)</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="pulse" Name="pulse" DataType="text" Length="999" redcap:Variable="pulse" redcap:FieldType="text" redcap:TextValidationType="int">
        <Question>
          <TranslatedText>Pulse</TranslatedText>
        </Question>
        <RangeCheck Comparator="GE" SoftHard="Soft">
          <CheckValue>30</CheckValue>
        </RangeCheck>
        <RangeCheck Comparator="LE" SoftHard="Soft">
          <CheckValue>220</CheckValue>
        </RangeCheck>
      </ItemDef>
      <ItemDef OID="pulse_per_second" Name="pulse_per_second" DataType="text" Length="999" redcap:Variable="pulse_per_second" redcap:FieldType="calc" redcap:Calculation="[pulse]/60">
        <Question>
          <TranslatedText>Beats a second</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="notes" Name="notes" DataType="text" Length="999" redcap:Variable="notes" redcap:FieldType="textarea">
        <Question>
          <TranslatedText>Notes</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="vitals_complete" Name="vitals_complete" DataType="text" Length="999" redcap:Variable="vitals_complete" redcap:FieldType="select">
        <Question>
          <TranslatedText>Complete?</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="vitals_complete.choices" />
      </ItemDef>
      <ItemDef OID="drug" Name="drug" DataType="text" Length="999" redcap:Variable="drug" redcap:FieldType="text">
        <Question>
          <TranslatedText>Drug</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="dose" Name="dose" DataType="text" Length="999" redcap:Variable="dose" redcap:FieldType="text" redcap:TextValidationType="float">
        <Question>
          <TranslatedText>Dose (mg)</TranslatedText>
        </Question>
      </ItemDef>
      <ItemDef OID="medication_complete" Name="medication_complete" DataType="text" Length="999" redcap:Variable="medication_complete" redcap:FieldType="select">
        <Question>
          <TranslatedText>Complete?</TranslatedText>
        </Question>
        <CodeListRef CodeListOID="medication_complete.choices" />
      </ItemDef>
      <CodeList OID="sex.choices" Name="sex" DataType="text">
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Female</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="2">
          <Decode>
            <TranslatedText>Male</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="9">
          <Decode>
            <TranslatedText>Not stated</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="symptoms___1.choices" Name="symptoms___1" DataType="text" redcap:CheckboxChoices="1, Cough | 2, Fever | -9, None">
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Checked</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Unchecked</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="symptoms___2.choices" Name="symptoms___2" DataType="text" redcap:CheckboxChoices="1, Cough | 2, Fever | -9, None">
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Checked</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Unchecked</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="symptoms____9.choices" Name="symptoms____9" DataType="text" redcap:CheckboxChoices="1, Cough | 2, Fever | -9, None">
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Checked</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Unchecked</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="smoker.choices" Name="smoker" DataType="text">
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Yes</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>No</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="enrolment_complete.choices" Name="enrolment_complete" DataType="text">
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Incomplete</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Unverified</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="2">
          <Decode>
            <TranslatedText>Complete</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="vitals_complete.choices" Name="vitals_complete" DataType="text">
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Incomplete</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Unverified</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="2">
          <Decode>
            <TranslatedText>Complete</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
      <CodeList OID="medication_complete.choices" Name="medication_complete" DataType="text">
        <CodeListItem CodedValue="0">
          <Decode>
            <TranslatedText>Incomplete</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="1">
          <Decode>
            <TranslatedText>Unverified</TranslatedText>
          </Decode>
        </CodeListItem>
        <CodeListItem CodedValue="2">
          <Decode>
            <TranslatedText>Complete</TranslatedText>
          </Decode>
        </CodeListItem>
      </CodeList>
    </MetaDataVersion>
  </Study>
  <ClinicalData StudyOID="Project.Sandbox" MetaDataVersionOID="Metadata.Sandbox">
    <SubjectData SubjectKey="1" redcap:RecordIdField="study_id">
      <StudyEventData StudyEventOID="Event.baseline_arm_1" StudyEventRepeatKey="1" redcap:UniqueEventName="baseline_arm_1">
        <FormData FormOID="Form.enrolment" FormRepeatKey="1">
          <ItemGroupData ItemGroupOID="enrolment.items">
            <ItemData ItemOID="study_id" Value="1" />
            <ItemData ItemOID="name" Value="Sample One" />
            <ItemData ItemOID="born" Value="1980-02-29" />
            <ItemData ItemOID="sex" Value="1" />
            <ItemData ItemOID="symptoms___1" Value="1" />
            <ItemData ItemOID="smoker" Value="1" />
            <ItemData ItemOID="enrolment_complete" Value="2" />
          </ItemGroupData>
        </FormData>
        <FormData FormOID="Form.vitals" FormRepeatKey="1">
          <ItemGroupData ItemGroupOID="vitals.items">
            <ItemData ItemOID="seen_at" Value="2024-01-31T09:30" />
            <ItemData ItemOID="weight" Value="61.5" />
            <ItemData ItemOID="pulse" Value="72" />
            <ItemData ItemOID="vitals_complete" Value="2" />
          </ItemGroupData>
        </FormData>
        <FormData FormOID="Form.medication" FormRepeatKey="1">
          <ItemGroupData ItemGroupOID="medication.items">
            <ItemData ItemOID="study_id" Value="1" />
            <ItemData ItemOID="drug" Value="Aspirin" />
            <ItemData ItemOID="dose" Value="75" />
            <ItemData ItemOID="medication_complete" Value="2" />
          </ItemGroupData>
        </FormData>
      </StudyEventData>
      <StudyEventData StudyEventOID="Event.month_6_arm_1" StudyEventRepeatKey="1" redcap:UniqueEventName="month_6_arm_1">
        <FormData FormOID="Form.vitals" FormRepeatKey="1">
          <ItemGroupData ItemGroupOID="vitals.items">
            <ItemData ItemOID="study_id" Value="1" />
            <ItemData ItemOID="seen_at" Value="2024-07-30T14:00" />
            <ItemData ItemOID="weight" Value="60.0" />
            <ItemData ItemOID="pulse" Value="68" />
            <ItemData ItemOID="notes" Value="Feels well.&#10;No change." />
            <ItemData ItemOID="vitals_complete" Value="2" />
          </ItemGroupData>
        </FormData>
      </StudyEventData>
    </SubjectData>
    <SubjectData SubjectKey="2" redcap:RecordIdField="study_id">
      <StudyEventData StudyEventOID="Event.baseline_arm_1" StudyEventRepeatKey="1" redcap:UniqueEventName="baseline_arm_1">
        <FormData FormOID="Form.enrolment" FormRepeatKey="1">
          <ItemGroupData ItemGroupOID="enrolment.items">
            <ItemData ItemOID="study_id" Value="2" />
            <ItemData ItemOID="name" Value="Sample Two" />
            <ItemData ItemOID="born" Value="1975-11-03" />
            <ItemData ItemOID="sex" Value="2" />
            <ItemData ItemOID="smoker" Value="0" />
            <ItemData ItemOID="enrolment_complete" Value="2" />
          </ItemGroupData>
        </FormData>
        <FormData FormOID="Form.vitals" FormRepeatKey="1">
          <ItemGroupData ItemGroupOID="vitals.items">
            <ItemData ItemOID="weight" Value="83.2" />
            <ItemData ItemOID="pulse" Value="80" />
            <ItemData ItemOID="vitals_complete" Value="1" />
          </ItemGroupData>
        </FormData>
      </StudyEventData>
    </SubjectData>
  </ClinicalData>
</ODM>
